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
from .formats import files_of, open_image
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
    """

    volume: Volume
    parts: Mapping[str, list[int]] = field(default_factory=dict)
    roles: Sequence[Role] = ()
    drawn_on: Sequence[str] = ()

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
        if any(known.values()):
            record = json.dumps({_EXTENSION: known})
            image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", record.encode()))
        return gzip.compress(image.to_bytes(), compresslevel=1, mtime=0)


def _our_outline(image: Image) -> Outline | None:
    for extension in getattr(open_image(image.path, series=True).header, "extensions", ()):
        with suppress(ValueError, LookupError, TypeError):
            record = json.loads(extension.content.rstrip(b"\0"))[_EXTENSION]
            return Outline(image.volume, dict(record["Parts"]), record["Roles"], record["DrawnOn"])
    return None


def _names_in_table(path: Path) -> dict[int, str]:
    table = read_table(path)
    if "name" not in table.columns or "index" not in table.columns:
        raise DataError.at(path, "it should name the lesion's parts; give it index and name.")
    return dict(zip(map(int, table.numbers("index")), table.columns["name"], strict=True))


def _names_in_slicer(path: Path) -> dict[int, str] | None:
    """Those of 3D Slicer's segments; ``None`` if they lie in layers, whose values repeat."""
    import nrrd

    header = nrrd.read_header(str(path))
    names: dict[int, str] = {}
    while (name := header.get(f"Segment{len(names)}_Name")) is not None:
        segment = f"Segment{len(names)}"
        value = str(header.get(f"{segment}_LabelValue", ""))
        if str(header.get(f"{segment}_Layer", "0")) != "0" or not value.isdecimal():
            return None
        if int(value) in names:
            return None
        names[int(value)] = name
    return names


def _parts(path: Path, values: Array) -> dict[str, list[int]]:
    """Each label is a part. Those of one name are one."""
    names = _names_in_slicer(path) if path.name.endswith(".seg.nrrd") else {}
    if names is None:
        return {}
    for table in (file for file in files_of(path) if file.suffix == ".tsv"):
        names |= _names_in_table(table)
    parts: dict[str, list[int]] = {}
    for value in values.tolist():
        name = " ".join((names.get(value) or f"label {value}").split())
        parts.setdefault(name, []).append(value)
    return parts if len(parts) > 1 else {}


def read_lesion(path: PathLike, xform: str) -> tuple[Image, Outline]:
    """A mask on any grid, as an image whose volume is that of its outline."""
    image = read_beside(path, xform)
    if not (outline := _our_outline(image)):
        whole, affine = image.volume.mask & marked(image.volume), image.volume.affine
        outline = Outline(Volume(whole, whole, affine))
        if whole.any() and is_label_image(image.volume.within(whole)):
            labels = np.rint(image.volume.data * whole).astype(np.int32)
            if len(values := np.unique(labels[whole])) > 1:
                outline = Outline(Volume(labels, whole, affine), _parts(image.path, values))
        outline = replace(outline, roles=roles_for_mask(image.path.name))
    return replace(image, volume=outline.volume), outline
