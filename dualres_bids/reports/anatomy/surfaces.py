"""The patient's cortex from five sides, with the tasks and the lesion."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ...clinical.labels import ACTIVATED, DEACTIVATED, NO_DATA, UNCERTAIN
from ...geometry.grids import Array, Volume, unmask
from ...geometry.surface import View
from ..findings.briefing import LESION_COLOUR
from .overlays import font_file, overlay, rim_of
from .scene import Scene

#: Tissue is filled in down to the first depth, and outlined down to the second.
SHALLOW_MM = 10
DEEP_MM = 35
LEGEND = (
    f"Filled colour: activated, within {SHALLOW_MM} mm under the surface along the line of sight. "
    f"Outline only: activated, {SHALLOW_MM} to {DEEP_MM} mm deep. Deeper tissue is not shown. "
    "The lesion is drawn alike, in green. Dotted: deactivated. Hatched grey: no data for some task."
)
#: Each view's caption, and its letters at the left, at the right and in the corner.
_WORDS = {
    "left": ("Left hemisphere, from the left", "A", "P", "L"),
    "above": ("From above, front at the top", "L", "R", ""),
    "right": ("Right hemisphere, from the right", "P", "A", "R"),
    "left medial": ("Left hemisphere, from the midline", "P", "A", "L"),
    "right medial": ("Right hemisphere, from the midline", "A", "P", "R"),
}
_ZOOM = 2
_SIZE = (440, 440)
_CAPTION = 22


@dataclass(frozen=True)
class Surface:
    """A view's ``picture`` (h, w, 3), with its letters and its ``caption`` in it."""

    caption: str
    picture: Array

    @property
    def uri(self) -> str:
        """The picture for a page."""
        Image.fromarray(self.picture).save(file := io.BytesIO(), "JPEG", quality=90, subsampling=0)
        return f"data:image/jpeg;base64,{base64.b64encode(file.getvalue()).decode()}"


def _enlarged(plane: Array) -> Array:
    image = Image.fromarray(plane.astype(np.float32))
    size = _ZOOM * image.width, _ZOOM * image.height
    return np.asarray(image.resize(size, Image.Resampling.BICUBIC))


def _seen(view: View, images: Sequence[Volume], depths: range) -> list[Array]:
    """For each image of bits, all of them (h, w) that a ray meets at those depths."""
    found = np.zeros((len(images), *view.near.shape), np.uint8)
    rays = view.near >= 0
    depth = view.near[rays] + np.array(depths, view.near.dtype)[:, None]
    in_brain = depth <= view.far[rays]
    (rows, columns) = np.nonzero(rays)
    depth = depth.astype(np.float32)
    for own, image in zip(found, images, strict=True):
        # Beyond an image, a ray meets the zeros of this margin.
        padded = np.pad(image.data, 1)
        place = np.zeros(depth.shape, np.intp)
        to_voxels = (np.linalg.inv(image.affine) @ view.affine).astype(np.float32)
        for (down, across, inward, origin), size in zip(to_voxels, padded.shape, strict=False):
            entries = (down * rows + across * columns + origin + 1.5).astype(np.float32)
            voxels = (entries + inward * depth).clip(0, size - 1).astype(np.intp)
            place = place * size + voxels
        own[rays] = np.bitwise_or.reduce(padded.take(place) * in_brain, axis=0)
    return list(found)


def _has(bits: Array, label: int) -> Array:
    return _enlarged(bits >> label & 1) > 0.5


def painted(scene: Scene, view: View) -> Array:
    """The picture (h, w, 3) of a view. Activation covers the lesion, but for its outline."""
    results = scene.usable
    shade = _enlarged(view.shade).clip(0, 255)
    images = [
        Volume(unmask(1 << r.shown, r.field.mask), r.field.mask, r.field.affine) for r in results
    ]
    images += [Volume(m.mask * np.uint8(1 << ACTIVATED), m.mask, m.affine) for m in scene.lesions]
    # The outline of a brain is a millimetre or two uncertain, but beyond a midline lies the other.
    start = 0 if view.name.endswith("medial") else -3
    shallow = _seen(view, images, range(start, SHALLOW_MM + 1))
    deep = _seen(view, images, range(SHALLOW_MM + 1, DEEP_MM + 1))
    colours = [result.colour for result in results]
    layers = []
    for colour, bits in zip(colours, shallow, strict=False):
        measured = (bits & ~np.uint8(1 << NO_DATA) > 0) | (view.near < 0)
        states = [_has(bits, ACTIVATED), _has(bits, DEACTIVATED), _enlarged(measured) > 0.5]
        layers.append((colour, np.select(states, [ACTIVATED, DEACTIVATED, UNCERTAIN], NO_DATA)))
    picture = overlay(shade, layers, []).astype(np.float32)
    active = np.any([labels == ACTIVATED for _, labels in layers], axis=0)
    picture[active] *= (0.45 + 0.55 * shade[active, None] / 200).clip(max=1)
    for bits in shallow[len(results) :]:
        inside = _has(bits, ACTIVATED) & ~active
        picture[inside] = 0.4 * picture[inside] + 0.45 * np.array(LESION_COLOUR)
    rims = [rim_of(_has(near | far, ACTIVATED)) for near, far in zip(shallow, deep, strict=True)]
    for colour, rim in zip(colours, rims, strict=False):
        picture[rim & ~active] = colour
    for rim in rims[len(results) :]:
        picture[rim] = LESION_COLOUR
    return picture.astype(np.uint8)


def _lettered(picture: Array, view: View) -> Surface:
    caption, left, right, corner = _WORDS[view.name]
    rows, columns = (_ZOOM * np.flatnonzero((view.near >= 0).any(axis=k)) for k in (1, 0))
    brain = Image.fromarray(picture[rows[0] : rows[-1] + _ZOOM, columns[0] : columns[-1] + _ZOOM])
    width, height = _SIZE
    brain.thumbnail((width - 40, height - _CAPTION - 8))
    image = Image.new("RGB", _SIZE)
    image.paste(brain, ((width - brain.width) // 2, (height - _CAPTION - brain.height) // 2))
    middle = (height - _CAPTION) / 2
    for place, text, anchor, size in (
        ((3, middle), left, "lm", 18 if corner else 30),
        ((width - 3, middle), right, "rm", 18 if corner else 30),
        ((8, 8), corner, "lt", 30),
        ((width / 2, height - 4), caption, "md", 16),
    ):
        font = ImageFont.truetype(font_file(bold=size > 16), size)
        ImageDraw.Draw(image).text(place, text, (255, 255, 255), font, anchor)
    return Surface(caption, np.asarray(image))


def surfaces_of(scene: Scene) -> list[Surface]:
    """The five views of a scene's usable tasks, if its anatomy was labelled."""
    cortex = next((r.context.cortex for r in scene.usable if r.context.cortex), None)
    return [_lettered(painted(scene, view), view) for view in cortex.views] if cortex else []
