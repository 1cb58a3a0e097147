"""A lesion's mask, with its named parts and the image that it was drawn on."""

import gzip
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import nibabel as nib
import numpy as np

from ..errors import DataError
from ..files import PathLike
from ..geometry.grids import Array, Volume
from ..text import read_table
from . import slicer
from .formats import files_of, open_image
from .lesion_names import may_be_lesion_segments
from .masks import is_label_image, marked
from .nifti import Image, read_beside
from .roles import Role, roles_for_mask

#: The key of the header extension in which our own copy of a mask keeps the parts' names.
_EXTENSION = "DualresLesion"


@dataclass(frozen=True)
class Outline:
    """A lesion as the mask of ``volume``. Each of its ``parts`` is the voxels of some values.

    Parts may overlap. ``roles`` is what the mask's name said of the image under it. ``drawn_on``
    has the file names of the images that it may be drawn on, if an import has found them.
    Of a file with named ``segments``, those are the lesion's, and the others are ``left_out``.
    """

    volume: Volume
    parts: Mapping[str, list[int]] = field(default_factory=dict)
    roles: Sequence[Role] = ()
    drawn_on: Sequence[str] = ()
    segments: Sequence[str] = ()
    left_out: Sequence[str] = ()

    @property
    def segments_in_words(self) -> str:
        """Which of a file's segments count, if it names them."""
        own, others = (list(map(repr, names)) for names in (self.segments, self.left_out))
        rest = f" but not {', '.join(others)}" if others else ""
        return f"segment{'s' if own[1:] else ''} {' and '.join(own)}{rest}" if own else ""

    @classmethod
    def of_parts(cls, masks: Mapping[str, Array], affine: Array) -> "Outline":
        """The lesion that these make up. Each combination of parts gets a value of its own."""
        stack = np.stack(list(masks.values()), axis=3)
        whole = np.asarray(stack.any(axis=3))
        combinations, numbers = np.unique(stack[whole], axis=0, return_inverse=True)
        values = np.zeros(whole.shape, np.int16)
        values[whole] = 1 + numbers.ravel()
        parts = {
            name: (1 + np.flatnonzero(has)).tolist()
            for name, has in zip(masks, combinations.T, strict=True)
            if has.any()
        }
        return cls(Volume(values, whole, affine), parts if len(parts) > 1 else {})

    def to_nifti(self) -> bytes:
        """The content of a .nii.gz file in the scanner's coordinates, which `read_lesion` reads."""
        volume = self.volume
        values = volume.data.astype(np.int16) if self.parts else volume.mask.astype(np.uint8)
        image = nib.Nifti1Image(values, volume.affine)
        image.set_qform(volume.affine, "scanner")
        image.header.set_xyzt_units("mm")
        known = {"Parts": self.parts, "Roles": self.roles, "DrawnOn": self.drawn_on}
        known |= {"Segments": self.segments, "LeftOut": self.left_out} if self.left_out else {}
        if any(known.values()):
            record = json.dumps({_EXTENSION: known})
            image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", record.encode()))
        return gzip.compress(image.to_bytes(), compresslevel=1, mtime=0)


def _our_outline(image: Image) -> Outline | None:
    for extension in getattr(open_image(image.path, series=True).header, "extensions", ()):
        with suppress(ValueError, LookupError, TypeError):
            record = json.loads(extension.content.rstrip(b"\0"))[_EXTENSION]
            places = record["Roles"], record["DrawnOn"]
            segments = record.get("Segments", ()), record.get("LeftOut", ())
            return Outline(image.volume, dict(record["Parts"]), *places, *segments)
    return None


def _names_in_table(path: Path) -> dict[int, str]:
    table = read_table(path)
    if "name" not in table.columns or "index" not in table.columns:
        raise DataError.at(path, "it should name the lesion's parts; give it index and name.")
    return dict(zip(map(int, table.numbers("index")), table.columns["name"], strict=True))


def _one_line(name: str) -> str:
    return " ".join(name.split())


def _lesion_among(names: Mapping[int, str], path: Path) -> list[int]:
    if not (chosen := may_be_lesion_segments(names)):
        raise DataError.at(
            path,
            f"its segments ({', '.join(names.values())}) are all named as healthy tissue; call the "
            "lesion's lesion or tumour.",
        )
    return chosen


def _of_segments(image: Image, segments: Sequence[slicer.SlicerSegment]) -> Outline:
    names = {number: _one_line(each.name) for number, each in enumerate(segments)}
    chosen = _lesion_among(names, image.path)
    others = [name for number, name in names.items() if number not in chosen]
    masks: dict[str, Array] = {}
    for number in chosen:
        masks[names[number]] = image.frame.inward(segments[number].mask) | masks.get(
            names[number], False
        )
    outline = Outline.of_parts(masks, image.volume.affine)
    return replace(outline, segments=list(masks), left_out=others)


def _of_labels(image: Image, whole: Array) -> Outline:
    """Each label is a part. Those of one name are one. A label without a name always counts."""
    labels = np.rint(image.volume.data * whole).astype(np.int32)
    values = np.unique(labels[whole]).tolist()
    named = dict[int, str]()
    for table in (file for file in files_of(image.path) if file.suffix == ".tsv"):
        named |= {k: _one_line(name) for k, name in _names_in_table(table).items() if k in values}
    unnamed = [value for value in values if not named.get(value)]
    chosen = may_be_lesion_segments(named) if unnamed else _lesion_among(named, image.path)
    others = [name for value, name in named.items() if value not in (*chosen, *unnamed)]
    parts: dict[str, list[int]] = {}
    for value in sorted({*chosen, *unnamed}):
        parts.setdefault(named.get(value) or f"label {value}", []).append(value)
    whole = whole & np.isin(labels, [*chosen, *unnamed])
    volume = Volume(labels * whole, whole, image.volume.affine)
    segments = list(parts) if others else []
    return Outline(volume, parts if len(parts) > 1 else {}, segments=segments, left_out=others)


def _outline_in(image: Image) -> Outline:
    if segments := slicer.read_segments(image.path):
        return _of_segments(image, segments)
    whole = image.volume.mask & marked(image.volume)
    drawn = image.volume.within(whole)
    if whole.any() and is_label_image(drawn) and len(np.unique(np.rint(drawn.values))) > 1:
        return _of_labels(image, whole)
    return Outline(Volume(whole, whole, image.volume.affine))


def read_lesion(path: PathLike, xform: str) -> tuple[Image, Outline]:
    """A mask on any grid, as an image whose volume is that of its outline."""
    image = read_beside(path, xform)
    if not (outline := _our_outline(image)):
        outline = replace(_outline_in(image), roles=roles_for_mask(image.path.name))
    return replace(image, volume=outline.volume), outline
