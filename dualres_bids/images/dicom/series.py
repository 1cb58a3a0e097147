"""A classic or enhanced series as one volume, with the place of each slice."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydicom import Dataset
from pydicom.pixels import pixel_array

from ...errors import DataError, raise_if_passing
from ...geometry.grids import LPS, Array
from .folders import named, one_series
from .privacy import Identifiers

#: Slices may lie off an even stack by this share of their distance.
_EVEN = 0.1
#: Up to this share of a series' images may be set aside.
_MOST_STRAYS = 0.1


@dataclass(frozen=True)
class Slice:
    """A file, or its ``frame`` counted from 1. Its vectors are as in DICOM, in LPS millimetres.

    ``spacing`` is that between rows and then between columns. ``rescale`` is a slope and an
    intercept.
    """

    header: Dataset
    frame: int | None
    position: Array
    orientation: Array
    spacing: Array
    rescale: Array


@dataclass(frozen=True)
class Series:
    """The ``slices`` in order, and their ``pixels`` (slices, rows, columns) on one scale.

    ``strays`` names the files of the series that are not of its volume.
    """

    folder: Path
    slices: list[Slice]
    pixels: Array
    strays: Sequence[str] = ()

    @property
    def header(self) -> Dataset:
        """The attributes that the files share."""
        return self.slices[0].header

    @property
    def affine(self) -> Array:
        """From the indices of ``pixels`` to RAS millimetres."""
        first = self.slices[0]
        last = self.slices[-1]
        matrix = np.eye(4)
        matrix[:3, 0] = (last.position - first.position) / (len(self.slices) - 1)
        matrix[:3, 1] = first.orientation[3:] * first.spacing[0]
        matrix[:3, 2] = first.orientation[:3] * first.spacing[1]
        matrix[:3, 3] = first.position
        return LPS @ matrix

    @property
    def distance(self) -> float:
        """That between slices."""
        return float(np.linalg.norm(self.affine[:3, 0]))


def _attribute(header: Dataset, frame: int | None, group: str, key: str) -> object:
    """An enhanced file keeps it for each frame, or for all; a classic one has it at the top."""
    own = header.PerFrameFunctionalGroupsSequence[frame - 1 : frame] if frame else []
    for groups in (*own, *(header.get("SharedFunctionalGroupsSequence") or ())):
        if groups.get(group) and groups[group][0].get(key) is not None:
            return groups[group][0].get(key)
    return header.get(key)


def _numbers(
    header: Dataset, frame: int | None, group: str, key: str, count: int, default: float = np.nan
) -> Array:
    try:
        value = _attribute(header, frame, group, key)
        numbers = np.array(default if value in (None, "") else value, float).reshape(count)
    except (ValueError, TypeError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise DataError.at(
            header.filename,
            f"it has no valid {key}, so its slices cannot be placed; give the series as the "
            "scanner wrote it.",
        )
    return numbers


def _slices(header: Dataset) -> Iterator[Slice]:
    count = len(header.get("PerFrameFunctionalGroupsSequence") or ())
    if max(count, 1) != int(header.get("NumberOfFrames") or 1):
        raise DataError.at(
            header.filename,
            "it does not give the place of each of its frames; give the series as the scanner "
            "wrote it.",
        )
    for frame in range(1, count + 1) if count else [None]:
        scale = (
            _numbers(header, frame, "PixelValueTransformationSequence", key, 1, default)[0]
            for key, default in (("RescaleSlope", 1), ("RescaleIntercept", 0))
        )
        yield Slice(
            header,
            frame,
            _numbers(header, frame, "PlanePositionSequence", "ImagePositionPatient", 3),
            _numbers(header, frame, "PlaneOrientationSequence", "ImageOrientationPatient", 6),
            _numbers(header, frame, "PixelMeasuresSequence", "PixelSpacing", 2),
            np.fromiter(scale, np.float32),
        )


def _number(each: Slice) -> tuple[int, int]:
    """Where the scanner counted a slice, as far as its header tells."""
    with suppress(ValueError, TypeError):
        return int(each.header.get("InstanceNumber")), each.frame or 0
    return 0, each.frame or 0


def _is_a_picture(header: Dataset) -> bool:
    """Whether a file is one that a console adds, such as of the planning, and has no place."""
    placed = "ImagePositionPatient" in header or "PerFrameFunctionalGroupsSequence" in header
    return not placed and "DERIVED" in (header.get("ImageType") or ())


def _are_alike(a: Slice, b: Slice) -> bool:
    sizes = all(a.header.get(key) == b.header.get(key) for key in ("Rows", "Columns"))
    return sizes and np.allclose(
        np.r_[a.orientation, a.spacing], np.r_[b.orientation, b.spacing], atol=1e-3
    )


def _of_the_volume(folder: Path, slices: list[Slice], known: Identifiers) -> list[Slice]:
    """The slices less a few of another size or plane, such as a localizer."""
    groups: list[list[Slice]] = []
    for each in slices:
        if (group := next((own for own in groups if _are_alike(own[0], each)), None)) is None:
            groups.append(group := [])
        group.append(each)
    kept = max(groups, key=len)
    if len(kept) < (1 - _MOST_STRAYS) * len(slices):
        odd = named(min(groups[::-1], key=len)[0].header, known)
        raise DataError.at(
            folder,
            f"it mixes images of different sizes or orientations, such as {odd}; give a folder "
            "with only the slices of the T1w volume.",
        )
    return kept


def _stacked(folder: Path, slices: list[Slice], known: Identifiers) -> list[Slice]:
    """The slices by their places, in the direction of the scanner's own numbers."""
    first = slices[0]
    axes = slices[0].orientation.reshape(2, 3)
    if not np.allclose(axes @ axes.T, np.eye(2), atol=0.01) or first.spacing.min() <= 0:
        raise DataError.at(
            first.header.filename,
            "its orientation or pixel spacing is impossible; give the series as the scanner wrote "
            "it.",
        )
    normal = np.cross(*axes)
    ordered = sorted(slices, key=lambda each: each.position @ normal)
    positions = np.array([each.position for each in ordered])
    gaps = np.diff(positions @ normal)
    if not len(gaps):
        raise DataError.at(folder, "it lacks slices, and holds only one; give the whole series.")
    if gaps.min() < 0.01:
        twins = " and ".join(named(each.header, known) for each in ordered[gaps.argmin() :][:2])
        raise DataError.at(
            folder,
            f"it mixes several images of each place, such as echoes or phase ({twins}); give a "
            "folder with only the volume that was converted to the T1w image.",
        )
    if missing := int((np.rint(gaps / gaps.min()) - 1).sum()):
        raise DataError.at(
            folder,
            f"it lacks slices, {missing} by the gaps between the {len(slices)} that it has; copy "
            "the whole series again.",
        )
    even = np.linspace(positions[0], positions[-1], len(positions))
    if np.linalg.norm(positions - even, axis=1).max() > _EVEN * gaps.min():
        raise DataError.at(folder, "its slices are not evenly spaced; give a 3D T1w series.")
    return ordered[::-1] if _number(ordered[0]) > _number(ordered[-1]) else ordered


def _frames(header: Dataset) -> Array:
    """A file's stored values (frames, rows, columns)."""
    if header.get("PhotometricInterpretation") != "MONOCHROME2":
        raise DataError.at(header.filename, "it is not a grey MR image; give the T1w series.")
    try:
        return pixel_array(header).reshape(-1, header.Rows, header.Columns)
    except Exception as error:  # Each decoder has errors of its own.
        raise_if_passing(error, header.filename)
        raise DataError.at(
            header.filename,
            f"its pixels ({header.file_meta.TransferSyntaxUID.name}) are damaged or cannot be "
            "decoded; copy the series again, without compression.",
        ) from None


def read_series(folder: Path, known: Identifiers) -> Series:
    """The one volume in ``folder``. ``known`` learns whose it is."""
    headers = one_series(folder, known)
    placed = [header for header in headers if not _is_a_picture(header)] or headers
    every = [each for header in placed for each in _slices(header)]
    slices = _of_the_volume(folder, every, known)
    used = {id(each.header): each.header for each in slices}
    strays = [named(header, known) for header in headers if id(header) not in used]
    try:
        slices = _stacked(folder, slices, known)
    except DataError as error:
        aside = f" Set aside, for different sizes or orientations: {', '.join(strays)}."
        raise DataError.at(error.file, error.cause + (aside if strays else "")) from None
    forms = {
        (each.header.get("BitsAllocated"), each.header.get("PixelRepresentation"))
        for each in slices
    }
    as_stored = len(forms) == 1 and all((each.rescale == (1, 0)).all() for each in slices)
    pixels = np.empty(0)
    decoded = dict[int, Array]()
    for k, each in enumerate(slices):
        if id(each.header) not in decoded:  # An enhanced file has many slices.
            decoded[id(each.header)] = _frames(each.header)
            del each.header.PixelData
        stored = decoded[id(each.header)][(each.frame or 1) - 1]
        if not each.frame:
            decoded.clear()
        if not k:
            pixels = np.empty((len(slices), *stored.shape), stored.dtype if as_stored else "f4")
        pixels[k] = stored if as_stored else stored * each.rescale[0] + each.rescale[1]
    return Series(folder, slices, pixels, strays)
