"""Slices with the tasks laid over them, as arrays of RGB.

templates/viewer/paint.js draws like patterns in the viewer.
"""

from collections.abc import Sequence
from functools import lru_cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from ...clinical.colours import Colour
from ...clinical.labels import ACTIVATED, DEACTIVATED, NO_DATA
from ...clinical.underlay import Underlay
from ...geometry.grids import Array, Volume, unmask
from ...geometry.resampling import linear_on, nearest_on
from ...records.results import Result
from ..findings.areas import midline_words
from ..findings.briefing import LESION_COLOUR, LOSS_COLOUR
from .scene import Scene

#: For each slicing axis, the axes that run across and upwards.
_IN_PLANE_AXES = ((1, 2), (0, 2), (0, 1))
#: The pixels of a stripe along a row. Narrower ones blend into a third colour when reduced.
_STRIPE_PIXELS = 14
#: The opacity of the dots on deactivated tissue.
_DOT_OPACITY = 0.6


def font_file(bold: bool = False) -> str:
    """A font with the Latin, Greek and Cyrillic letters, which comes with Matplotlib."""
    package = find_spec("matplotlib")  # It is slow to import.
    assert package and package.origin
    data = Path(package.origin).with_name("mpl-data")
    if not data.is_dir():  # Debian keeps it elsewhere.
        data = Path(import_module("matplotlib").get_data_path())
    return f"{data}/fonts/ttf/DejaVuSans{'-Bold' if bold else ''}.ttf"


def _interleaved(masks: Array, stripe: Array) -> Array:
    """Make ``masks`` (k, h, w) disjoint, by dealing out the pixels that several of them have.

    Such a pixel goes to one of its masks, and to the next with each step of ``stripe`` (h, w).
    """
    overlap = masks.sum(axis=0, dtype=np.uint8) > 1
    disjoint = masks.copy()
    if not overlap.any():
        return disjoint
    candidates = masks[:, overlap]
    winning_rank = 1 + np.broadcast_to(stripe, overlap.shape)[overlap] % candidates.sum(axis=0)
    disjoint[:, overlap] &= candidates.cumsum(axis=0) == winning_rank
    return disjoint


def rim_of(mask: Array) -> Array:
    """The outer two pixels of a mask (h, w)."""
    rim = np.zeros_like(mask)
    if mask.any():
        (box,) = ndimage.find_objects(mask.view(np.uint8))
        rim[box] = mask[box] & ~ndimage.binary_erosion(mask[box], iterations=2)
    return rim


@lru_cache(maxsize=4)
def _hatching(shape: tuple[int, ...]) -> Array:
    """The share of its brightness that each pixel keeps."""
    return np.where(np.indices(shape).sum(axis=0) % 6 < 2, 0.3, 0.75)


def _blend(
    picture: Array, grey: Array, masks: Array, colours: Sequence[Colour], opacity: float
) -> None:
    """In each of the ``masks`` (k, h, w), set ``picture`` to a blend of ``grey`` and its colour."""
    pixels = picture.reshape(-1, 3)
    for colour, mask in zip(colours, masks, strict=True):
        indices = np.flatnonzero(mask)
        pixels[indices] = (1 - opacity) * grey.take(indices)[:, None] + opacity * np.array(colour)


def overlay(
    grey: Array,
    layers: Sequence[tuple[Colour, Array]],
    lesions: Sequence[Array],
    loss: Array | None = None,
    opacity: float = 1.0,
) -> Array:
    """A picture (h, w, 3) of ``grey`` (h, w), with each layer's labels and each lesion's outline.

    Activated tissue is solid. Where tasks overlap it is striped, and has a white rim, which also
    shows an overlap that is smaller than a stripe. Deactivated tissue is dotted. Where a task has
    no data, the anatomy is hatched. The ``loss`` of signal is a pale mesh.
    Below an ``opacity`` of 1, activated tissue lets the anatomy through, and is outlined.
    """
    y, x = np.ix_(*(np.arange(size, dtype=np.int16) for size in grey.shape))
    labels = np.array([layer_labels for _, layer_labels in layers], np.uint8).reshape(
        -1, *grey.shape
    )
    hatched = (grey * _hatching(grey.shape)).astype(np.uint8)
    base = np.where((labels == NO_DATA).any(axis=0), hatched, grey.astype(np.uint8))
    picture = np.array(Image.fromarray(base).convert("RGB"))
    if loss is not None:
        picture[loss & ((x % 6 == 0) | (y % 6 == 0))] = LOSS_COLOUR
    colours = [colour for colour, _ in layers]
    deactivated = labels == DEACTIVATED
    if deactivated.any():
        dots = _interleaved(deactivated & (x % 3 < 2) & (y % 3 < 2), x // 3)
        _blend(picture, grey, dots, colours, _DOT_OPACITY)
    activated = labels == ACTIVATED
    if activated.any():
        stripes = _interleaved(activated, (x + y) // _STRIPE_PIXELS)
        _blend(picture, grey, stripes, colours, opacity)
        if opacity < 1:
            for colour, mask in zip(colours, activated, strict=True):
                picture[rim_of(mask)] = colour
        overlap = activated.sum(axis=0, dtype=np.uint8) > 1
        picture[rim_of(overlap)] = 255
    for lesion in lesions:
        picture[rim_of(lesion)] = LESION_COLOUR
    return picture


def _slice_grid(
    scene: Scene, axis: int, position: float, pixels: int
) -> tuple[tuple[int, ...], Array]:
    """The shape (1, rows, columns) of a slice, and its affine to the world's millimetres."""
    low, high = scene.box
    across, up = _IN_PLANE_AXES[axis]
    step = (high - low).max() / pixels
    direction = -1 if scene.oriented else 1  # Radiological.
    columns = np.arange(low[across], high[across], step)[::direction]
    rows = np.arange(high[up], low[up], -step)
    to_view = np.zeros((4, 4))
    to_view[axis] = 1, 0, 0, position
    to_view[up] = 0, -step, 0, rows[0]
    to_view[across] = 0, 0, direction * step, columns[0]
    to_view[3, 3] = 1
    return (1, len(rows), len(columns)), np.linalg.inv(scene.view) @ to_view


def slice_of(
    scene: Scene,
    results: Sequence[Result],
    axis: int,
    position: float,
    pixels: int,
    backdrop: Underlay | None = None,
) -> Array:
    """The picture (h, w, 3) of the slice at ``position`` mm on ``axis``.

    It is radiological if the sides are known. The scene's longest side spans so many ``pixels``.
    """
    backdrop = backdrop or scene.backdrop
    shape, grid = _slice_grid(scene, axis, position, pixels)

    def cut(data: Array, affine: Array) -> Array:
        return nearest_on(data, affine, shape, grid)[0]

    grey = np.rint(linear_on(Volume(backdrop.data, backdrop.data, backdrop.affine), shape, grid)[0])
    layers = [
        (result.colour, cut(unmask(result.shown, result.field.mask), result.field.affine))
        for result in results
    ]
    lesions = [cut(mask, affine) for mask, affine in scene.outlines]
    loss = cut(scene.signal_loss.mask, scene.signal_loss.affine) if scene.signal_loss else None
    return overlay(grey, layers, lesions, loss)


def side_words(scene: Scene, point: Array) -> str:
    """Where a point lies from the midline, if that is known."""
    if not scene.midline:
        return ""
    return midline_words(float(point @ scene.midline.normal) - scene.midline.offset)
