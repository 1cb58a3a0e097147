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
_SETTING_KEYS = "EchoTime", "EchoNumber", "ImageType", "PhaseEncodingDirection", "FlipAngle"


@dataclass(frozen=True)
class ConvertedImage:
    """One image of a series, with its sidecar's ``keys``. Each echo is an image of its own."""

    path: Path
    keys: Mapping[str, object]

    @cached_property
    def _image(self) -> nib.Nifti1Image:
        return nib.Nifti1Image.from_filename(self.path)

    @property
    def shape(self) -> tuple[int, ...]:
        """The image's shape as four numbers, of which the last counts the volumes."""
        shape = *self._image.shape, 1, 1
        return *shape[:3], math.prod(shape[3:])

    @property
    def affine(self) -> Array:
        """The affine (4, 4) from its voxels, as they are stored, to millimetres."""
        return self._image.affine

    def shares_grid_with(self, other: "ConvertedImage") -> bool:
        """Whether two images have the same voxels."""
        return same_grid(self.shape[:3], self.affine, other.shape[:3], other.affine)

    @property
    def volumes(self) -> int:
        """The number of its volumes."""
        return self.shape[3]

    @property
    def repetition(self) -> float:
        """The seconds from one volume to the next, or 0 if they are not known."""
        value = self.keys.get("RepetitionTime")
        return float(value) if isinstance(value, int | float) else 0.0

    @property
    def voxels(self) -> str:
        """The size of its voxels in words."""
        return " x ".join(f"{edge:.2g}" for edge in voxel_edges(self.affine)) + " mm"

    @property
    def edge(self) -> float:
        """The edge in millimetres of a cube that is as large as a voxel."""
        return voxel_volume(self.affine) ** (1 / 3)

    @property
    def guess(self) -> tuple[str, str]:
        """The BIDS datatype and suffix that dcm2niix proposes, or empty strings."""
        guess = self.keys.get("BidsGuess")
        folder, ending = guess if isinstance(guess, list) and len(guess) == 2 else ("", "")
        return folder, ending.rpartition("_")[2]

    @property
    def types(self) -> set[str]:
        """The words of its DICOM image type."""
        lists = (self.keys.get(key) for key in ("ImageType", "ImageTypeText"))
        return {word for words in lists if isinstance(words, list) for word in words}


def set_repetition(image: ConvertedImage, seconds: float) -> None:
    """Set the repetition time in a sidecar and its header. Slice times beyond it are dropped."""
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


def images_in(folder: Path) -> list[ConvertedImage]:
    """The images in a folder that have a sidecar, the largest first."""
    sidecars = (path for path in sorted(folder.glob("*.json")) if path.with_suffix(".nii").exists())
    images = [ConvertedImage(path.with_suffix(".nii"), read_json(path)) for path in sidecars]
    return sorted(images, key=lambda image: -math.prod(image.shape))


def _concatenate(pieces: Sequence[ConvertedImage]) -> None:
    """Make the first piece hold the volumes of all."""
    images = [nib.Nifti1Image.from_filename(piece.path, mmap=False) for piece in pieces]
    volumes = (
        np.asarray(image.dataobj).reshape(piece.shape)
        for image, piece in zip(images, pieces, strict=True)
    )
    data = np.concatenate(list(volumes), axis=3)
    data = data.astype(np.float32) if data.dtype.kind == "f" else data
    joined = nib.Nifti1Image(data, None, images[0].header, dtype=data.dtype)
    joined.header.set_zooms((*images[0].header.get_zooms()[:3], pieces[0].repetition))
    joined.to_filename(pieces[0].path)
    for piece in pieces[1:]:
        piece.path.unlink()
        piece.path.with_suffix(".json").unlink()


def join_pieces(folder: Path) -> None:
    """Join the images in a folder that are pieces of one run.

    dcm2niix converts some makers' enhanced files one by one, and names each by its number.
    """
    groups: list[list[ConvertedImage]] = []

    def are_alike(a: ConvertedImage, b: ConvertedImage) -> bool:
        return a.shares_grid_with(b) and all(
            a.keys.get(key) == b.keys.get(key) for key in _SETTING_KEYS
        )

    def number(image: ConvertedImage) -> int:
        return int("".join(takewhile(str.isdecimal, image.path.stem)) or 0)

    for image in sorted(images_in(folder), key=number):
        for group in groups:
            if are_alike(group[0], image):
                group.append(image)
                break
        else:
            groups.append([image])
    for pieces in groups:
        if len(pieces) > 1:
            _concatenate(pieces)
