"""The colour pictures of a series' slices and of the surface, with their legend, for a PACS."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ...clinical.colours import Colour
from ...geometry.grids import Array, apply_affine, voxel_edges
from ...notices import DISTORTED
from ..anatomy import surfaces
from ..anatomy.overlays import font_file, overlay, side_words
from ..anatomy.scene import Scene
from ..findings import briefing

#: Pictures are enlarged to about this many pixels, so that their text can be read.
_TARGET_PIXELS = 512
#: The height of a line of the legend.
_LINE_PIXELS = 15
#: The mean width of its letters, by which lines are wrapped.
_LETTER_PIXELS = 6.6
_SLICE_KEY = (
    "Solid colour: activated. Stripes in a white rim: by several tasks. Dotted: deactivated. "
    "Hatched grey: no data."
)
_SWATCH = "■"
_WHITE = (255, 255, 255)
_WARNING_COLOUR = (255, 170, 150)


def _legend(scene: Scene, incomplete: bool, key: str) -> Iterator[tuple[str, Colour]]:
    for result in scene.results:
        yield f"{_SWATCH} {result.title} ({briefing.threshold_of(result)})", result.colour
    if scene.lesions:
        yield "□ Lesion. Beside it, activation may be falsely absent.", briefing.LESION_COLOUR
    yield key, _WHITE
    codes = {notice.code for result in scene.results for notice in result.summary.notices}
    caveats = ["RESEARCH ONLY.", briefing.UNMARKED]
    if codes & DISTORTED:
        caveats.append("Distortion is not corrected.")
    if incomplete or any(code.severity == "caution" for code in codes):
        caveats.append("Read the warnings in the report.")
    yield " ".join(caveats), _WARNING_COLOUR


def footer(scene: Scene, incomplete: bool, key: str, width: int) -> Array:
    """The legend as a picture (h, width, 3). ``key`` is the sentence that explains the patterns."""
    lines = []
    for text, colour in _legend(scene, incomplete, key):
        # A task's colour may be too dark for text, so only its swatch has it.
        text_colour = _WHITE if text[0] == _SWATCH else colour
        wrapped = textwrap.wrap(text, int(width / _LETTER_PIXELS) - 1)
        lines += [(line, colour, text_colour) for line in wrapped]
    image = Image.new("RGB", (width, _LINE_PIXELS * len(lines) + 8))
    draw = ImageDraw.Draw(image)
    font = ImageFont.truetype(font_file(), 12)
    for number, (line, colour, text_colour) in enumerate(lines):
        top = 4 + number * _LINE_PIXELS
        swatch = _SWATCH if line[0] == _SWATCH else ""
        draw.text((4, top), swatch, colour, font)
        draw.text((4 + font.getlength(swatch), top), line.removeprefix(swatch), text_colour, font)
    return np.asarray(image)


def write_on(
    image: Image.Image,
    place: tuple[float, float],
    text: str,
    anchor: str,
    font: ImageFont.FreeTypeFont,
) -> None:
    """Write white text with a black edge, which can be read on any background."""
    ImageDraw.Draw(image).text(
        place, text, "white", font, anchor, stroke_width=1, stroke_fill="black"
    )


def white_of(grey: Array, labels: Sequence[Array]) -> float:
    """The grey level that is shown as white: a little above the brain's, not the scalp's."""
    brain = next((volume > 0 for volume in labels if volume.any()), grey >= 0)
    return max(1.25 * float(np.percentile(grey[brain], 99)), 1.0)


def surface_captures(scene: Scene, incomplete: bool) -> list[Array]:
    """Each view of the surface (h, w, 3), over its legend."""
    captures = []
    for surface in surfaces.surfaces_of(scene):
        legend = footer(scene, incomplete, surfaces.LEGEND, surface.picture.shape[1])
        captures.append(np.concatenate([surface.picture, legend]))
    return captures


@dataclass(frozen=True)
class Captures:
    """The colour pictures of a stack of slices, which are drawn one by one as they are iterated.

    ``grey``, each result's ``labels`` and the ``lesions`` are volumes (slices, rows, columns),
    which ``affine`` places in the scene's world. ``letters`` name the left and right edges, and the
    top and bottom ones. An ``incomplete`` export lacks a task or a part of one.
    """

    scene: Scene
    affine: Array
    grey: Array
    labels: Sequence[Array]
    lesions: Sequence[Array]
    letters: tuple[str, str]
    incomplete: bool

    @cached_property
    def spacing(self) -> float:
        """The edge of the pictures' square pixels, in millimetres."""
        edges = voxel_edges(self.affine)[1:]
        widest = (edges * self.grey.shape[1:]).max() / edges.min()
        return float(edges.min() / max(round(_TARGET_PIXELS / widest), 1))

    def _enlarged(self, plane: Array, smooth: bool = False) -> Array:
        scale = self.spacing / voxel_edges(self.affine)[:0:-1]
        if np.allclose(scale, 1, rtol=0, atol=0.1 / max(plane.shape)):
            return plane.astype(np.uint8, copy=False)
        width, height = np.rint(plane.shape[::-1] / scale).astype(int).tolist()
        method = Image.Resampling.BILINEAR if smooth else Image.Resampling.NEAREST
        matrix = scale[0], 0, 0, 0, scale[1], 0
        image = Image.fromarray(plane.astype(np.uint8))
        return np.asarray(image.transform((width, height), Image.Transform.AFFINE, matrix, method))

    def _edge_letters(self, width: int, height: int) -> Array:
        """A transparent picture (h, w, 4) with a letter at each edge."""
        across, down = self.letters
        font = ImageFont.truetype(font_file(bold=True), 16)
        image = Image.new("RGBA", (width, height))
        write_on(image, (4, height / 2), across[0], "lm", font)
        write_on(image, (width - 4, height / 2), across[1], "rm", font)
        write_on(image, (width / 2, 4), down[0], "mt", font)
        write_on(image, (width / 2, height - 4), down[1], "mb", font)
        return np.asarray(image)

    def _shade_table(self) -> Array:
        """For each grey level of the series, the shade from 0 to 255 in which it is shown."""
        gain = 255 / white_of(self.grey, self.labels)
        return np.minimum(np.arange(self.grey.max() + 1) * gain, 255).astype(np.uint8)

    def __iter__(self) -> Iterator[Array]:
        """Each slice's picture (h, w, 3). The legend lies below, and hides no anatomy."""
        colours = [result.colour for result in self.scene.results]
        font = ImageFont.truetype(font_file(), 12)
        height, width = self._enlarged(self.grey[0]).shape
        legend = footer(self.scene, self.incomplete, _SLICE_KEY, width)
        shade_table = self._shade_table()
        is_sagittal = "L" not in "".join(self.letters)
        # The letters are the same on every slice, so they are drawn once and blended in.
        letters = self._edge_letters(width, height)
        inked = np.nonzero(letters[..., 3])
        ink = letters[inked]
        opacity = ink[:, 3:] / 255
        for k, grey in enumerate(self.grey):
            labels = [self._enlarged(volume[k]) for volume in self.labels]
            lesions = [self._enlarged(volume[k]) > 0 for volume in self.lesions]
            shades = self._enlarged(shade_table.take(grey), smooth=True)
            picture = overlay(shades, list(zip(colours, labels, strict=True)), lesions)
            picture[inked] = ink[:, :3] * opacity + picture[inked] * (1 - opacity) + 0.5
            if is_sagittal:
                image = Image.fromarray(picture)
                write_on(image, (4, 4), self._side(k), "lt", font)
                picture = np.asarray(image)
            yield np.concatenate([picture, legend])

    def _side(self, k: int) -> str:
        """Where sagittal slice ``k`` lies from the midline. No edge of it tells its side."""
        voxel = apply_affine(np.linalg.inv(self.affine), np.mean(self.scene.box, axis=0))
        return side_words(self.scene, apply_affine(self.affine, np.r_[k, voxel[1:]]))
