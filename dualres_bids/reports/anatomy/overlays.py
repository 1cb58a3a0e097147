"""Slices with the tasks laid over them, as arrays of RGB. The viewer's patterns are alike."""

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
PLANE = ((1, 2), (0, 2), (0, 1))
#: The pixels of a stripe along a row. Narrower ones blend into a third colour when reduced.
_STRIPE = 14


def font_file(bold: bool = False) -> str:
    """A font with the Latin, Greek and Cyrillic letters, which comes with Matplotlib."""
    package = find_spec("matplotlib")  # It is slow to import.
    assert package and package.origin
    data = Path(package.origin).with_name("mpl-data")
    if not data.is_dir():  # Debian keeps it elsewhere.
        data = Path(import_module("matplotlib").get_data_path())
    return f"{data}/fonts/ttf/DejaVuSans{'-Bold' if bold else ''}.ttf"


def _taking_turns(masks: Array, turn: Array) -> Array:
    """For each pixel, one of the ``masks`` (k, h, w) that have it: another with each ``turn``."""
    shared = masks.sum(axis=0, dtype=np.uint8) > 1
    chosen = masks.copy()
    if not shared.any():
        return chosen
    rivals = masks[:, shared]
    wanted = 1 + np.broadcast_to(turn, shared.shape)[shared] % rivals.sum(axis=0)
    chosen[:, shared] &= rivals.cumsum(axis=0) == wanted
    return chosen


def rim_of(mask: Array) -> Array:
    """The outer two pixels of a mask (h, w)."""
    rim = np.zeros_like(mask)
    for box in ndimage.find_objects(mask.view(np.uint8)) if mask.any() else ():
        rim[box] = mask[box] & ~ndimage.binary_erosion(mask[box], iterations=2)
    return rim


@lru_cache(maxsize=4)
def _hatching(shape: tuple[int, ...]) -> Array:
    """The share of its brightness that each pixel keeps."""
    return np.where(np.indices(shape).sum(axis=0) % 6 < 2, 0.3, 0.75)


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
    labels = np.array([each for _, each in layers], np.uint8).reshape(-1, *grey.shape)
    hatched = (grey * _hatching(grey.shape)).astype(np.uint8)
    base = np.where((labels == NO_DATA).any(axis=0), hatched, grey.astype(np.uint8))
    picture = np.array(Image.fromarray(base).convert("RGB"))
    if loss is not None:
        picture[loss & ((x % 6 == 0) | (y % 6 == 0))] = LOSS_COLOUR
    colours = [colour for colour, _ in layers]
    pixels = picture.reshape(-1, 3)
    if (deactivated := labels == DEACTIVATED).any():
        dots = _taking_turns(deactivated & (x % 3 < 2) & (y % 3 < 2), x // 3)
        for colour, own in zip(colours, map(np.flatnonzero, dots), strict=True):
            pixels[own] = 0.4 * grey.take(own)[:, None] + 0.6 * np.array(colour)
    if (activated := labels == ACTIVATED).any():
        stripes = _taking_turns(activated, (x + y) // _STRIPE)
        for colour, own in zip(colours, map(np.flatnonzero, stripes), strict=True):
            pixels[own] = (1 - opacity) * grey.take(own)[:, None] + opacity * np.array(colour)
        for colour, own in zip(colours, activated, strict=True) if opacity < 1 else ():
            picture[rim_of(own)] = colour
        picture[rim_of(activated.sum(axis=0, dtype=np.uint8) > 1)] = 255
    for lesion in lesions:
        picture[rim_of(lesion)] = LESION_COLOUR
    return picture


def slice_of(
    scene: Scene,
    results: Sequence[Result],
    axis: int,
    place: float,
    pixels: int,
    backdrop: Underlay | None = None,
) -> Array:
    """The slice at ``place`` on ``axis``: radiological, if the sides are known."""
    backdrop = backdrop or scene.backdrop
    (low, high) = scene.box
    (across, up) = PLANE[axis]
    step = (high - low).max() / pixels
    columns = np.arange(low[across], high[across], step)[:: -1 if scene.oriented else 1]
    rows = np.arange(high[up], low[up], -step)
    pixel_grid = np.zeros((4, 4))  # From (0, row, column) to the view's millimetres.
    pixel_grid[[axis, up, across, 3], [0, 1, 2, 3]] = 1, -step, -step if scene.oriented else step, 1
    pixel_grid[[axis, up, across], 3] = place, rows[0], columns[0]
    shape = (1, len(rows), len(columns))
    grid = np.linalg.inv(scene.view) @ pixel_grid

    def cut(data: Array, affine: Array) -> Array:
        return nearest_on(data, affine, shape, grid)[0]

    grey = np.rint(linear_on(Volume(backdrop.data, backdrop.data, backdrop.affine), shape, grid)[0])
    layers = [(r.colour, cut(unmask(r.shown, r.field.mask), r.field.affine)) for r in results]
    lesions = [cut(mask, affine) for mask, affine in scene.outlines]
    loss = cut(scene.signal_loss.mask, scene.signal_loss.affine) if scene.signal_loss else None
    return overlay(grey, layers, lesions, loss)


def side_words(scene: Scene, point: Array) -> str:
    """Where a point lies from the midline, if that is known."""
    if not scene.midline:
        return ""
    return midline_words(float(point @ scene.midline.normal) - scene.midline.offset)
