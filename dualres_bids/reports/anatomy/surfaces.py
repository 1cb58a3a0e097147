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

#: Tissue is filled in down to this depth under the surface.
SHALLOW_MM = 10
#: Deeper tissue is outlined, down to this depth.
DEEP_MM = 35
LEGEND = (
    f"Filled colour: activated, within {SHALLOW_MM} mm under the surface along the line of sight. "
    f"Outline only: activated, {SHALLOW_MM} to {DEEP_MM} mm deep. Deeper tissue is not shown. "
    "The lesion is drawn alike, in green. Dotted: deactivated. Hatched grey: no data for some task."
)
#: Each view's caption, and its letters at the left, at the right and in the corner.
_LETTERING = {
    "left": ("Left hemisphere, from the left", "A", "P", "L"),
    "above": ("From above, front at the top", "L", "R", ""),
    "right": ("Right hemisphere, from the right", "P", "A", "R"),
    "left medial": ("Left hemisphere, from the midline", "P", "A", "L"),
    "right medial": ("Right hemisphere, from the midline", "A", "P", "R"),
}
#: Rays start this far outside the brain, whose outline is a millimetre or two uncertain.
_OUTSIDE_MM = 3
#: A picture has so many pixels for each ray, along either axis.
_ZOOM = 2
#: The width and the height of a finished picture.
_SIZE_PIXELS = (440, 440)
#: The height of its caption.
_CAPTION_PIXELS = 22


@dataclass(frozen=True)
class Surface:
    """A view's ``picture`` (h, w, 3), with its letters and its ``caption`` in it."""

    caption: str
    picture: Array

    @property
    def uri(self) -> str:
        """The picture as a data URI, for a page."""
        file = io.BytesIO()
        Image.fromarray(self.picture).save(file, "JPEG", quality=90, subsampling=0)
        return f"data:image/jpeg;base64,{base64.b64encode(file.getvalue()).decode()}"


def _enlarged(plane: Array) -> Array:
    image = Image.fromarray(plane.astype(np.float32))
    size = _ZOOM * image.width, _ZOOM * image.height
    return np.asarray(image.resize(size, Image.Resampling.BICUBIC))


def _labels_along_rays(view: View, images: Sequence[Volume], depths: range) -> list[Array]:
    """For each image, the labels (h, w) that each ray meets at those depths under the surface.

    Labels are bit sets, in the images and in the result: bit k stands for label k.
    """
    projections = np.zeros((len(images), *view.near.shape), np.uint8)
    hits_brain = view.near >= 0
    rows, columns = np.nonzero(hits_brain)
    depth = view.near[hits_brain] + np.array(depths, view.near.dtype)[:, None]  # (depths, rays)
    in_brain = depth <= view.far[hits_brain]
    depth = depth.astype(np.float32)
    for projection, image in zip(projections, images, strict=True):
        # Beyond an image, a ray meets the zeros of this margin.
        padded = np.pad(image.data, 1)
        flat_index = np.zeros(depth.shape, np.intp)
        to_voxels = (np.linalg.inv(image.affine) @ view.affine).astype(np.float32)
        for (down, across, inward, origin), size in zip(to_voxels, padded.shape, strict=False):
            # Adding 1 allows for the margin, and 0.5 turns truncation into rounding.
            ray_starts = (down * rows + across * columns + origin + 1.5).astype(np.float32)
            voxels = (ray_starts + inward * depth).clip(0, size - 1).astype(np.intp)
            flat_index = flat_index * size + voxels
        projection[hits_brain] = np.bitwise_or.reduce(padded.take(flat_index) * in_brain, axis=0)
    return list(projections)


def _has_label(bits: Array, label: int) -> Array:
    """The pixels of the enlarged picture whose rays meet ``label``."""
    return _enlarged((bits >> label) & 1) > 0.5


def _surface_labels(bits: Array, view: View) -> Array:
    """One task's label for each pixel of the enlarged picture. Activation comes first."""
    has_data = (bits & ~np.uint8(1 << NO_DATA)) > 0
    unhatched = _enlarged(has_data | (view.near < 0)) > 0.5
    conditions = [_has_label(bits, ACTIVATED), _has_label(bits, DEACTIVATED), unhatched]
    return np.select(conditions, [ACTIVATED, DEACTIVATED, UNCERTAIN], NO_DATA)


def painted(scene: Scene, view: View) -> Array:
    """The picture (h, w, 3) of a view. Activation covers the lesion, but for its outline."""
    results = scene.usable
    colours = [result.colour for result in results]
    shade = _enlarged(view.shade).clip(0, 255)
    # The tasks come first, and then the lesions, which are projected as if they were activated.
    images = [
        Volume(unmask(1 << result.shown, result.field.mask), result.field.mask, result.field.affine)
        for result in results
    ]
    images += [
        Volume(lesion.mask * np.uint8(1 << ACTIVATED), lesion.mask, lesion.affine)
        for lesion in scene.lesions
    ]
    # Just outside a medial surface lies the other hemisphere.
    start = 0 if view.name.endswith("medial") else -_OUTSIDE_MM
    shallow = _labels_along_rays(view, images, range(start, SHALLOW_MM + 1))
    deep = _labels_along_rays(view, images, range(SHALLOW_MM + 1, DEEP_MM + 1))

    layers = [
        (colour, _surface_labels(bits, view))
        for colour, bits in zip(colours, shallow[: len(results)], strict=True)
    ]
    picture = overlay(shade, layers, []).astype(np.float32)
    activated = np.any([labels == ACTIVATED for _, labels in layers], axis=0)
    # The folds show through the colour.
    picture[activated] *= (0.45 + 0.55 * shade[activated, None] / 200).clip(max=1)
    for bits in shallow[len(results) :]:
        in_lesion = _has_label(bits, ACTIVATED) & ~activated
        picture[in_lesion] = 0.4 * picture[in_lesion] + 0.45 * np.array(LESION_COLOUR)

    rims = [
        rim_of(_has_label(shallow_bits | deep_bits, ACTIVATED))
        for shallow_bits, deep_bits in zip(shallow, deep, strict=True)
    ]
    for colour, rim in zip(colours, rims[: len(results)], strict=True):
        picture[rim & ~activated] = colour
    for rim in rims[len(results) :]:
        picture[rim] = LESION_COLOUR
    return picture.astype(np.uint8)


def _lettered(picture: Array, view: View) -> Surface:
    """Crop a picture to the brain, centre it, and write its caption and its sides in it."""
    caption, left, right, corner = _LETTERING[view.name]
    hits_brain = view.near >= 0
    rows = _ZOOM * np.flatnonzero(hits_brain.any(axis=1))
    columns = _ZOOM * np.flatnonzero(hits_brain.any(axis=0))
    brain = Image.fromarray(picture[rows[0] : rows[-1] + _ZOOM, columns[0] : columns[-1] + _ZOOM])
    width, height = _SIZE_PIXELS
    brain.thumbnail((width - 40, height - _CAPTION_PIXELS - 8))
    image = Image.new("RGB", _SIZE_PIXELS)
    image.paste(brain, ((width - brain.width) // 2, (height - _CAPTION_PIXELS - brain.height) // 2))
    middle = (height - _CAPTION_PIXELS) / 2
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
    """The five views of a scene's usable tasks; none unless its anatomy was labelled."""
    for result in scene.usable:
        if cortex := result.context.cortex:
            return [_lettered(painted(scene, view), view) for view in cortex.views]
    return []
