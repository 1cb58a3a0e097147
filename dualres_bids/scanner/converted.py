"""The images that dcm2niix makes of a series, and what is mended in them afterwards."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from pathlib import Path

import nibabel as nib
import numpy as np

from ..files import write_bytes
from ..geometry.grids import Array, same_grid, voxel_edges, voxel_volume
from ..text import read_json, to_json

#: The pieces of one image are alike in these.
_SETTINGS = "EchoTime", "EchoNumber", "ImageType", "PhaseEncodingDirection", "FlipAngle"


@dataclass(frozen=True)
class Converted:
    """One image of a series, which may have several, such as echoes."""

    path: Path
    keys: Mapping[str, object]

    @cached_property
    def _image(self) -> nib.Nifti1Image:
        return nib.Nifti1Image.from_filename(self.path)

    @property
    def shape(self) -> tuple[int, ...]:
        """Always four numbers, the last for the volumes."""
        shape = *self._image.shape, 1, 1
        return *shape[:3], math.prod(shape[3:])

    @property
    def affine(self) -> Array:
        """Of its own order of axes."""
        return self._image.affine

    def shares_grid_with(self, other: "Converted") -> bool:
        """Whether their voxels are the same."""
        return same_grid(self.shape[:3], self.affine, other.shape[:3], other.affine)

    @property
    def volumes(self) -> int:
        """How many it has."""
        return self.shape[3]

    @property
    def repetition(self) -> float:
        """The seconds from one volume to the next, or 0 if they are not known."""
        value = self.keys.get("RepetitionTime")
        return float(value) if isinstance(value, int | float) else 0.0

    @property
    def voxels(self) -> str:
        """Their size in words."""
        return " x ".join(f"{edge:.2g}" for edge in voxel_edges(self.affine)) + " mm"

    @property
    def edge(self) -> float:
        """That of a cube as large as a voxel."""
        return voxel_volume(self.affine) ** (1 / 3)

    @property
    def guess(self) -> tuple[str, str]:
        """The folder and the suffix that dcm2niix proposes, or nothing."""
        guess = self.keys.get("BidsGuess")
        folder, ending = guess if isinstance(guess, list) and len(guess) == 2 else ("", "")
        return folder, ending.rpartition("_")[2]

    @property
    def types(self) -> set[str]:
        """The words of its DICOM image type."""
        lists = (self.keys.get(key) for key in ("ImageType", "ImageTypeText"))
        return {word for own in lists if isinstance(own, list) for word in own}


def set_repetition(image: Converted, seconds: float) -> None:
    """In its sidecar and its header. Slice times that do not fit in it are dropped."""
    keys = {**image.keys, "RepetitionTime": seconds}
    times = image.keys.get("SliceTiming")
    if isinstance(times, list) and max(times) >= seconds:
        del keys["SliceTiming"]
    write_bytes(image.path.with_suffix(".json"), to_json(keys))
    with image.path.open("r+b") as stream:
        header = nib.Nifti1Header.from_fileobj(stream)
        header["pixdim"][4] = seconds
        stream.seek(0)
        stream.write(header.binaryblock)


def images_in(folder: Path) -> list[Converted]:
    """The largest first."""
    sidecars = (path for path in sorted(folder.glob("*.json")) if path.with_suffix(".nii").exists())
    images = [Converted(path.with_suffix(".nii"), read_json(path)) for path in sidecars]
    return sorted(images, key=lambda image: -math.prod(image.shape))


def _concatenate(pieces: Sequence[Converted]) -> None:
    """Make the first piece hold the volumes of all."""
    images = [nib.Nifti1Image.from_filename(each.path, mmap=False) for each in pieces]
    volumes = (np.asarray(a.dataobj).reshape(b.shape) for a, b in zip(images, pieces, strict=True))
    data = np.concatenate(list(volumes), axis=3)
    data = data.astype(np.float32) if data.dtype.kind == "f" else data
    whole = nib.Nifti1Image(data, None, images[0].header, dtype=data.dtype)
    whole.header.set_zooms((*images[0].header.get_zooms()[:3], pieces[0].repetition))
    whole.to_filename(pieces[0].path)
    for each in pieces[1:]:
        each.path.unlink()
        each.path.with_suffix(".json").unlink()


def join_pieces(folder: Path) -> None:
    """dcm2niix converts some makers' enhanced files one by one, and names each by its number."""
    groups: list[list[Converted]] = []

    def are_alike(a: Converted, b: Converted) -> bool:
        return a.shares_grid_with(b) and all(a.keys.get(k) == b.keys.get(k) for k in _SETTINGS)

    def number(image: Converted) -> int:
        return int("".join(takewhile(str.isdecimal, image.path.stem)) or 0)

    for image in sorted(images_in(folder), key=number):
        if own := next((group for group in groups if are_alike(group[0], image)), None):
            own.append(image)
        else:
            groups.append([image])
    for pieces in (group for group in groups if group[1:]):
        _concatenate(pieces)
