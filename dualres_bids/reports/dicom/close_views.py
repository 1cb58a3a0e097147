"""For a PACS, a close view of each area near the lesion, where it comes nearest."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ...clinical.edit_words import place_words
from ...geometry.grids import Array, apply_affine
from ...records.context import Lesion
from ...records.results import Result
from ..anatomy.overlays import font_file, overlay, side_words
from ..anatomy.scene import Scene
from ..findings.distances import distance_words
from .captures import footer, white_of, write_on
from .reformats import Reslicer, Stack

#: Each of the four pictures has so many pixels a side.
_PIXELS = 384
#: A close picture spans this much.
_CLOSE_MM = 64.0
#: The relative rule scatters many specks, so only the nearest areas of a task get a view.
_MOST_PER_TASK = 20
#: Marks are this opaque, so that the anatomy shows through them.
_OPACITY = 0.3
_KEY = "Outlined colour: activated. Dotted: deactivated. Hatched grey: no data."
#: The letters at the left and the right edge of each plane.
_LETTERS = {"axial": ("R", "L"), "coronal": ("R", "L"), "sagittal": ("A", "P")}


@dataclass(frozen=True)
class NearArea:
    """An area's voxel that is nearest to the lesion, as a ``point`` and in ``words``."""

    point: Array
    words: str


def _near_area(result: Result, lesion: Lesion, voxels: Array) -> NearArea:
    nearest = voxels[lesion.distance[voxels].argmin()]
    point = result.field.points[nearest]
    numbers = result.marking.numbers[voxels]
    name = f"area {numbers[numbers > 0].min()}" if numbers.any() else "an area"
    kind = "activated" if result.field.mean[nearest] >= 0 else "deactivated"
    distance = float(lesion.distance[nearest])
    where = distance_words(distance, lesion)
    if distance:
        where = f"nearest to the lesion ({where})"
    return NearArea(point, f"{result.title}, {name} ({kind}): {where} at {place_words(point)}.")


def _near_areas(result: Result) -> list[NearArea]:
    lesion = result.context.lesion
    if not lesion:
        return []

    def distance_of(voxels: Array) -> float:
        return float(lesion.distance[voxels].min())

    margin = result.summary.lesion_margin
    near = [voxels for voxels in result.clusters if distance_of(voxels) <= margin]
    near.sort(key=distance_of)
    return [_near_area(result, lesion, voxels) for voxels in near[:_MOST_PER_TASK]]


def near_areas(scene: Scene) -> list[NearArea]:
    """The marked areas within the lesion's margin, by task and the nearest first."""
    return [area for result in scene.results for area in _near_areas(result)]


def _picture(reslicer: Reslicer, stack: Stack, white: float, point: Array, caption: str) -> Array:
    """One slice with its letters, a ruler, and a crosshair at ``point`` in the series' RAS."""
    grey, labels, lesions = reslicer.cut(stack)
    layers = [
        (result.colour, volume[0])
        for result, volume in zip(reslicer.scene.results, labels, strict=True)
    ]
    shades = np.minimum(grey[0] * (255 / white), 255)
    painted = overlay(shades, layers, [each[0] for each in lesions], opacity=_OPACITY)
    image = Image.fromarray(painted)
    draw = ImageDraw.Draw(image)
    font = ImageFont.truetype(font_file(bold=True), 14)
    _, row, column = apply_affine(np.linalg.inv(stack.affine), point)
    for start, end in ((-22, -8), (8, 22)):  # The crosshair leaves its centre free.
        draw.line([(column + start, row), (column + end, row)], "white")
        draw.line([(column, row + start), (column, row + end)], "white")
    ten_mm = 10 / np.linalg.norm(stack.affine[:3, 2])
    draw.line([(8, _PIXELS - 8), (8 + ten_mm, _PIXELS - 8)], "white", 2)
    draw.rectangle([0, 0, _PIXELS - 1, _PIXELS - 1], outline="black")
    left, right = _LETTERS[stack.plane]
    write_on(image, (8, _PIXELS - 12), "10 mm", "lb", font)
    write_on(image, (4, _PIXELS / 2), left, "lm", font)
    write_on(image, (_PIXELS - 4, _PIXELS / 2), right, "rm", font)
    write_on(image, (_PIXELS / 2, 4), caption, "mt", font)
    return np.asarray(image)


def close_views(reslicer: Reslicer, areas: list[NearArea], incomplete: bool) -> Iterator[Array]:
    """For each area a picture (h, w, 3): the whole axial slice, and three close ones."""
    low, high = reslicer.box
    shape = (1, _PIXELS, _PIXELS)
    close_edges = np.full(3, _CLOSE_MM / _PIXELS)
    whole_edges = np.full(3, 1.15 * (high - low)[:2].max() / _PIXELS)
    for area in areas:
        point = reslicer.in_series(area.point)
        middle_of_slice = np.r_[(low + high)[:2] / 2, point[2]]
        whole = Stack.around("axial", middle_of_slice, shape, whole_edges)
        grey, labels, _ = reslicer.cut(whole)
        white = white_of(grey, labels)
        side = side_words(reslicer.scene, area.point)
        pictures = [_picture(reslicer, whole, white, point, "Axial")]
        for plane in _LETTERS:
            stack = Stack.around(plane, point, shape, close_edges)
            caption = plane.title()
            if plane == "sagittal" and side:
                caption += f", {side}"
            pictures.append(_picture(reslicer, stack, white, point, caption))
        rows = np.hstack(pictures[:2]), np.hstack(pictures[2:])
        legend = footer(reslicer.scene, incomplete, f"{area.words} {_KEY}", 2 * _PIXELS)
        yield np.vstack([*rows, legend])
