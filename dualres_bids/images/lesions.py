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
from .masks import drawn_mask, is_label_image
from .nifti import Image, read_companion
from .roles import Role, roles_for_mask

#: The key of the header extension in which our own copy of a mask keeps the parts' names.
_EXTENSION = "DualresLesion"


@dataclass(frozen=True)
class Outline:
    """A lesion, which is the mask of ``volume``.

    - ``parts`` has the volume's values that make up each named part. Parts may overlap.
    - ``roles`` is what the mask's name said of the image under it.
    - ``drawn_on`` has the file names of the images that it may be drawn on, if an import found
      them.
    - ``segments`` names those of the file's segments that count, and ``left_out`` the others.
    """

    volume: Volume
    parts: Mapping[str, list[int]] = field(default_factory=dict)
    roles: Sequence[Role] = ()
    drawn_on: Sequence[str] = ()
    segments: Sequence[str] = ()
    left_out: Sequence[str] = ()

    @property
    def segments_in_words(self) -> str:
        """A phrase that says which of the file's segments count, or "" if it names none."""
        if not self.segments:
            return ""
        noun = "segments" if len(self.segments) > 1 else "segment"
        words = f"{noun} {' and '.join(map(repr, self.segments))}"
        if self.left_out:
            words += f" but not {', '.join(map(repr, self.left_out))}"
        return words

    @classmethod
    def of_parts(cls, masks: Mapping[str, Array], affine: Array) -> "Outline":
        """The union of the named 3D ``masks``. Each combination of parts gets its own value."""
        stack = np.stack(list(masks.values()), axis=3)
        whole = np.asarray(stack.any(axis=3))
        combinations, numbers = np.unique(stack[whole], axis=0, return_inverse=True)
        values = np.zeros(whole.shape, np.int16)
        values[whole] = 1 + numbers.ravel()
        parts = {
            name: (1 + np.flatnonzero(includes_part)).tolist()
            for name, includes_part in zip(masks, combinations.T, strict=True)
            if includes_part.any()
        }
        return cls(Volume(values, whole, affine), parts if len(parts) > 1 else {})

    def to_nifti(self) -> bytes:
        """The content of a .nii.gz file in the scanner's coordinates, which `read_lesion` reads."""
        volume = self.volume
        values = volume.data.astype(np.int16) if self.parts else volume.mask.astype(np.uint8)
        image = nib.Nifti1Image(values, volume.affine)
        image.set_qform(volume.affine, "scanner")
        image.header.set_xyzt_units("mm")
        metadata = {"Parts": self.parts, "Roles": self.roles, "DrawnOn": self.drawn_on}
        if self.left_out:
            metadata |= {"Segments": self.segments, "LeftOut": self.left_out}
        if any(metadata.values()):
            record = json.dumps({_EXTENSION: metadata})
            image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", record.encode()))
        return gzip.compress(image.to_bytes(), compresslevel=1, mtime=0)


def _our_outline(image: Image) -> Outline | None:
    """The outline in a file that `Outline.to_nifti` wrote with its extension, else ``None``."""
    for extension in getattr(open_image(image.path, series=True).header, "extensions", ()):
        with suppress(ValueError, LookupError, TypeError):
            record = json.loads(extension.content.rstrip(b"\0"))[_EXTENSION]
            return Outline(
                image.volume,
                roles=record["Roles"],
                drawn_on=record["DrawnOn"],
                segments=record.get("Segments", ()),
                left_out=record.get("LeftOut", ()),
                parts=dict(record["Parts"]),
            )
    return None


def _names_in_table(path: Path) -> dict[int, str]:
    table = read_table(path)
    if "name" not in table.columns or "index" not in table.columns:
        raise DataError.at(path, "it should name the lesion's parts; give it index and name.")
    return dict(zip(map(int, table.numbers("index")), table.columns["name"], strict=True))


def _one_line(name: str) -> str:
    return " ".join(name.split())


def _lesion_among(names: Mapping[int, str], path: Path) -> list[int]:
    """The numbers of the segments that make up the lesion. A file without any is refused."""
    chosen = may_be_lesion_segments(names)
    if not chosen:
        raise DataError.at(
            path,
            f"its segments ({', '.join(names.values())}) are all named as healthy tissue; call the "
            "lesion's lesion or tumour.",
        )
    return chosen


def _of_segments(image: Image, segments: Sequence[slicer.SlicerSegment]) -> Outline:
    """The outline of 3D Slicer's segments. Those of one name are one part."""
    names = {number: _one_line(segment.name) for number, segment in enumerate(segments)}
    chosen = _lesion_among(names, image.path)
    left_out = [name for number, name in names.items() if number not in chosen]
    masks: dict[str, Array] = {}
    for number in chosen:
        name = names[number]
        masks[name] = image.frame.from_file_order(segments[number].mask) | masks.get(name, False)
    outline = Outline.of_parts(masks, image.volume.affine)
    return replace(outline, segments=list(masks), left_out=left_out)


def _label_names(path: Path, values: Sequence[int]) -> dict[int, str]:
    """The names that a table beside the image gives to its labels ``values``."""
    names: dict[int, str] = {}
    for file in files_of(path):
        if file.suffix == ".tsv":
            table = _names_in_table(file)
            names |= {value: _one_line(name) for value, name in table.items() if value in values}
    return names


def _of_labels(image: Image, drawn: Array) -> Outline:
    """The outline of a label image, whose labels lie in the mask ``drawn``.

    Each label is a part, and those of one name are one. A label without a name always counts.
    """
    labels = np.rint(image.volume.data * drawn).astype(np.int32)
    values = np.unique(labels[drawn]).tolist()
    names = _label_names(image.path, values)
    unnamed = [value for value in values if not names.get(value)]
    chosen = may_be_lesion_segments(names) if unnamed else _lesion_among(names, image.path)
    counted = sorted({*chosen, *unnamed})
    left_out = [name for value, name in names.items() if value not in counted]
    parts: dict[str, list[int]] = {}
    for value in counted:
        parts.setdefault(names.get(value) or f"label {value}", []).append(value)
    mask = drawn & np.isin(labels, counted)
    return Outline(
        Volume(labels * mask, mask, image.volume.affine),
        parts if len(parts) > 1 else {},
        segments=list(parts) if left_out else [],
        left_out=left_out,
    )


def _outline_in(image: Image) -> Outline:
    """The outline in another program's file: its segments, its labels, or its plain mask."""
    if segments := slicer.read_segments(image.path):
        return _of_segments(image, segments)
    mask = image.volume.mask & drawn_mask(image.volume)
    drawn = image.volume.within(mask)
    if mask.any() and is_label_image(drawn) and len(np.unique(np.rint(drawn.values))) > 1:
        return _of_labels(image, mask)
    return Outline(Volume(mask, mask, image.volume.affine))


def read_lesion(path: PathLike, xform: str) -> tuple[Image, Outline]:
    """Read a lesion on any grid. Returns its image, with the outline's volume, and the outline."""
    image = read_companion(path, xform)
    outline = _our_outline(image)
    if not outline:
        outline = replace(_outline_in(image), roles=roles_for_mask(image.path.name))
    return replace(image, volume=outline.volume), outline
