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
_PIXELS = 512
_LINE = 15
_LETTER = 6.6
_ON_SLICES = (
    "Solid colour: activated. Stripes in a white rim: by several tasks. Dotted: deactivated. "
    "Hatched grey: no data."
)
_SWATCH = "■"
_WHITE = (255, 255, 255)
_WARNING = (255, 170, 150)


def _legend(scene: Scene, incomplete: bool, marks: str) -> Iterator[tuple[str, Colour]]:
    for result in scene.results:
        yield f"{_SWATCH} {result.title} ({briefing.threshold_of(result)})", result.colour
    if scene.lesions:
        yield "□ Lesion. Beside it, activation may be falsely absent.", briefing.LESION_COLOUR
    yield marks, _WHITE
    codes = {notice.code for result in scene.results for notice in result.summary.notices}
    caveats = ["RESEARCH ONLY.", briefing.UNMARKED]
    if codes & DISTORTED:
        caveats.append("Distortion is not corrected.")
    if incomplete or any(code.severity == "caution" for code in codes):
        caveats.append("Read the warnings in the report.")
    yield " ".join(caveats), _WARNING


def footer(scene: Scene, incomplete: bool, marks: str, width: int) -> Array:
    """The legend as a picture. ``marks`` says how to read those."""
    lines = [
        (part, colour, _WHITE if text[0] == _SWATCH else colour)  # Dark text would not show.
        for text, colour in _legend(scene, incomplete, marks)
        for part in textwrap.wrap(text, int(width / _LETTER) - 1)
    ]
    image = Image.new("RGB", (width, _LINE * len(lines) + 8))
    font = ImageFont.truetype(font_file(), 12)
    for number, (text, colour, ink) in enumerate(lines):
        place = 4, 4 + number * _LINE
        swatch, words = (text[0], text[1:]) if text[0] == _SWATCH else ("", text)
        ImageDraw.Draw(image).text(place, swatch, colour, font)
        ImageDraw.Draw(image).text((4 + font.getlength(swatch), place[1]), words, ink, font)
    return np.asarray(image)


def write_on(
    image: Image.Image,
    place: tuple[float, float],
    text: str,
    anchor: str,
    font: ImageFont.FreeTypeFont,
) -> None:
    """White text with a black edge."""
    ImageDraw.Draw(image).text(
        place, text, "white", font, anchor, stroke_width=1, stroke_fill="black"
    )


def white_of(grey: Array, labels: Sequence[Array]) -> float:
    """The grey level that is shown as white: a little above the brain's, not the scalp's."""
    brain = next((own > 0 for own in labels if own.any()), grey >= 0)
    return max(1.25 * float(np.percentile(grey[brain], 99)), 1.0)


def surface_captures(scene: Scene, incomplete: bool) -> list[Array]:
    """Each view of the surface (h, w, 3), over its legend."""
    pictures = [each.picture for each in surfaces.surfaces_of(scene)]
    footers = (footer(scene, incomplete, surfaces.LEGEND, each.shape[1]) for each in pictures)
    return list(map(np.concatenate, zip(pictures, footers, strict=True)))


@dataclass(frozen=True)
class Captures:
    """Volumes (slices, rows, columns) on the grid ``affine``. ``labels`` has one for each result.

    ``letters`` name the left and right edges, and the top and bottom ones. An ``incomplete``
    export lacks a task or a part of one.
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
        """The edge of the pictures' square pixels."""
        edges = voxel_edges(self.affine)[1:]
        widest = (edges * self.grey.shape[1:]).max() / edges.min()
        return float(edges.min() / max(round(_PIXELS / widest), 1))

    def _enlarged(self, plane: Array, smooth: bool = False) -> Array:
        scale = self.spacing / voxel_edges(self.affine)[:0:-1]
        if np.allclose(scale, 1, rtol=0, atol=0.1 / max(plane.shape)):
            return plane.astype(np.uint8, copy=False)
        width, height = np.rint(plane.shape[::-1] / scale).astype(int).tolist()
        method = Image.Resampling.BILINEAR if smooth else Image.Resampling.NEAREST
        matrix = scale[0], 0, 0, 0, scale[1], 0
        image = Image.fromarray(plane.astype(np.uint8))
        return np.asarray(image.transform((width, height), Image.Transform.AFFINE, matrix, method))

    def __iter__(self) -> Iterator[Array]:
        """Each slice's picture (h, w, 3). The legend lies below, and hides no anatomy."""
        colours = [result.colour for result in self.scene.results]
        bold = ImageFont.truetype(font_file(True), 16)
        plain = ImageFont.truetype(font_file(), 12)
        height, width = self._enlarged(self.grey[0]).shape
        legend = footer(self.scene, self.incomplete, _ON_SLICES, width)
        across, down = self.letters
        marks = [
            ((4, height / 2), across[0], "lm", bold),
            ((width - 4, height / 2), across[1], "rm", bold),
            ((width / 2, 4), down[0], "mt", bold),
            ((width / 2, height - 4), down[1], "mb", bold),
        ]
        letters = Image.new("RGBA", (width, height))
        for mark in marks:
            write_on(letters, *mark)
        inked = np.nonzero(np.asarray(letters)[..., 3])
        ink = np.asarray(letters)[inked]
        opacity = ink[:, 3:] / 255
        shade_of = np.minimum(
            np.arange(self.grey.max() + 1) * (255 / white_of(self.grey, self.labels)), 255
        )
        shade_of = shade_of.astype(np.uint8)
        for k, grey in enumerate(self.grey):
            layers = list(
                zip(colours, (self._enlarged(each[k]) for each in self.labels), strict=True)
            )
            lesions = [self._enlarged(each[k]) > 0 for each in self.lesions]
            shades = self._enlarged(shade_of.take(grey), smooth=True)
            picture = overlay(shades, layers, lesions)
            picture[inked] = ink[:, :3] * opacity + picture[inked] * (1 - opacity) + 0.5
            if "L" not in across + down:
                write_on(image := Image.fromarray(picture), (4, 4), self._side(k), "lt", plain)
                picture = np.asarray(image)
            yield np.concatenate([picture, legend])

    def _side(self, k: int) -> str:
        """A sagittal slice has no edge that tells its side, so it is said in words."""
        voxel = apply_affine(np.linalg.inv(self.affine), np.mean(self.scene.box, axis=0))
        return side_words(self.scene, apply_affine(self.affine, np.r_[k, voxel[1:]]))
