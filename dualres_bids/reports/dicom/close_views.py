"""For a PACS, a close view of each area near the lesion, where it comes nearest."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ...clinical.edit_words import place_words
from ...geometry.grids import Array, apply_affine
from ...records.results import Result
from ..anatomy.overlays import font_file, overlay, side_words
from ..anatomy.scene import Scene
from ..findings.distances import distance_words
from .captures import footer, white_of, write_on
from .reformats import Cutter, Stack

#: Each of the four pictures has so many pixels a side. A close one spans so many millimetres.
_PIXELS = 384
_CLOSE_MM = 64.0
#: The relative rule scatters many specks, so only the nearest areas of a task get a view.
MOST_OF_A_TASK = 20
_OPACITY = 0.3
_MARKS = "Outlined colour: activated. Dotted: deactivated. Hatched grey: no data."
#: The letters at the left and the right edge of each plane.
_LETTERS = {"axial": ("R", "L"), "coronal": ("R", "L"), "sagittal": ("A", "P")}


@dataclass(frozen=True)
class NearArea:
    """An area's voxel that is nearest to the lesion, as a ``point`` and in ``words``."""

    point: Array
    words: str


def _near_areas(result: Result) -> list[NearArea]:
    if not (lesion := result.context.lesion):
        return []
    found = []
    for voxels in result.clusters:
        nearest = voxels[lesion.distance[voxels].argmin()]
        numbers = result.marking.numbers[voxels]
        distance = float(lesion.distance[nearest])
        if distance > result.summary.lesion_margin:
            continue
        kind = "activated" if result.field.mean[nearest] >= 0 else "deactivated"
        name = f"area {numbers[numbers > 0].min()}" if numbers.any() else "an area"
        point = result.field.points[nearest]
        gap = distance_words(distance, lesion)
        gap = f"nearest to the lesion ({gap})" if distance else gap
        words = f"{result.title}, {name} ({kind}): {gap} at {place_words(point)}."
        found.append((distance, NearArea(point, words)))
    return [area for _, area in sorted(found, key=lambda each: each[0])[:MOST_OF_A_TASK]]


def near_areas(scene: Scene) -> list[NearArea]:
    """The marked areas within the lesion's margin, by task and the nearest first."""
    return [area for result in scene.results for area in _near_areas(result)]


def _picture(cutter: Cutter, stack: Stack, white: float, point: Array, caption: str) -> Array:
    """One slice with its letters, a ruler, and a crosshair at ``point`` in the series' RAS."""
    grey, labels, lesions = cutter.cut(stack)
    layers = [(r.colour, own[0]) for r, own in zip(cutter.scene.results, labels, strict=True)]
    shades = np.minimum(grey[0] * (255 / white), 255)
    painted = overlay(shades, layers, [each[0] for each in lesions], opacity=_OPACITY)
    image = Image.fromarray(painted)
    draw = ImageDraw.Draw(image)
    font = ImageFont.truetype(font_file(bold=True), 14)
    _, row, column = apply_affine(np.linalg.inv(stack.affine), point)
    for near, far in ((-22, -8), (8, 22)):
        draw.line([(column + near, row), (column + far, row)], "white")
        draw.line([(column, row + near), (column, row + far)], "white")
    ten_mm = 10 / np.linalg.norm(stack.affine[:3, 2])
    draw.line([(8, _PIXELS - 8), (8 + ten_mm, _PIXELS - 8)], "white", 2)
    draw.rectangle([0, 0, _PIXELS - 1, _PIXELS - 1], outline="black")
    left, right = _LETTERS[stack.plane]
    write_on(image, (8, _PIXELS - 12), "10 mm", "lb", font)
    write_on(image, (4, _PIXELS / 2), left, "lm", font)
    write_on(image, (_PIXELS - 4, _PIXELS / 2), right, "rm", font)
    write_on(image, (_PIXELS / 2, 4), caption, "mt", font)
    return np.asarray(image)


def close_views(cutter: Cutter, areas: list[NearArea], incomplete: bool) -> Iterator[Array]:
    """For each area a picture (h, w, 3): the whole axial slice, and three close ones."""
    (low, high) = cutter.box
    shape = (1, _PIXELS, _PIXELS)
    close_edges = np.full(3, _CLOSE_MM / _PIXELS)
    whole_edges = np.full(3, 1.15 * (high - low)[:2].max() / _PIXELS)
    for area in areas:
        point = cutter.in_series(area.point)
        whole = Stack.around("axial", np.r_[(low + high)[:2] / 2, point[2]], shape, whole_edges)
        grey, labels, _ = cutter.cut(whole)
        white = white_of(grey, labels)
        side = side_words(cutter.scene, area.point)
        pictures = [_picture(cutter, whole, white, point, "Axial")]
        for plane in _LETTERS:
            stack = Stack.around(plane, point, shape, close_edges)
            caption = ", ".join(filter(None, [plane.title(), side if plane == "sagittal" else ""]))
            pictures.append(_picture(cutter, stack, white, point, caption))
        rows = np.hstack(pictures[:2]), np.hstack(pictures[2:])
        legend = footer(cutter.scene, incomplete, f"{area.words} {_MARKS}", 2 * _PIXELS)
        yield np.vstack([*rows, legend])
