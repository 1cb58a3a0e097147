"""A classic or enhanced series as one volume, with the place of each slice."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from pydicom import Dataset
from pydicom.pixels import pixel_array

from ...errors import DataError, raise_if_passing
from ...geometry.grids import LPS, Array
from .folders import one_series, safe_file_name
from .privacy import Identifiers

# These limits were set by judgement.

#: Slices may lie off an even stack by this share of their spacing.
_MAX_UNEVENNESS = 0.1
#: Up to this share of a series' images may be set aside.
_MAX_STRAY_SHARE = 0.1
#: Two slices that are nearer than this are of the same place.
_SAME_PLACE_MM = 0.01


@dataclass(frozen=True)
class Slice:
    """One slice: a classic file, or the ``frame`` of an enhanced one, counted from 1.

    - ``position`` (3,) is the centre of its first pixel in LPS millimetres.
    - ``orientation`` (6,) has the unit vectors along a row and along a column.
    - ``spacing`` (2,) is in mm, between rows and then between columns.
    - ``rescale`` (2,) is the slope and the intercept of its values.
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
        """The matrix (4, 4) from the indices of ``pixels`` to RAS millimetres."""
        first = self.slices[0]
        last = self.slices[-1]
        matrix = np.eye(4)
        matrix[:3, 0] = (last.position - first.position) / (len(self.slices) - 1)
        matrix[:3, 1] = first.orientation[3:] * first.spacing[0]
        matrix[:3, 2] = first.orientation[:3] * first.spacing[1]
        matrix[:3, 3] = first.position
        return LPS @ matrix

    @property
    def slice_spacing(self) -> float:
        """The spacing between slices in mm."""
        return float(np.linalg.norm(self.affine[:3, 0]))


def _attribute(header: Dataset, frame: int | None, group: str, key: str) -> object:
    """The value of the attribute ``key`` for a frame, or ``None``.

    An enhanced file keeps it in the functional ``group`` of that frame or of all frames. A classic
    file has it at the top level.
    """
    per_frame = header.PerFrameFunctionalGroupsSequence[frame - 1 : frame] if frame else []
    for groups in (*per_frame, *(header.get("SharedFunctionalGroupsSequence") or ())):
        if groups.get(group) and groups[group][0].get(key) is not None:
            return groups[group][0].get(key)
    return header.get(key)


def _numbers(
    header: Dataset, frame: int | None, group: str, key: str, count: int, default: float = np.nan
) -> Array:
    """An attribute of a frame as ``count`` finite numbers. A file without them is refused."""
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
    """The slice of a classic file, or each frame of an enhanced one."""
    count = len(header.get("PerFrameFunctionalGroupsSequence") or ())
    if max(count, 1) != int(header.get("NumberOfFrames") or 1):
        raise DataError.at(
            header.filename,
            "it does not give the place of each of its frames; give the series as the scanner "
            "wrote it.",
        )
    for frame in range(1, count + 1) if count else [None]:
        numbers = partial(_numbers, header, frame)
        position = numbers("PlanePositionSequence", "ImagePositionPatient", 3)
        orientation = numbers("PlaneOrientationSequence", "ImageOrientationPatient", 6)
        spacing = numbers("PixelMeasuresSequence", "PixelSpacing", 2)
        (slope,) = numbers("PixelValueTransformationSequence", "RescaleSlope", 1, default=1)
        (intercept,) = numbers("PixelValueTransformationSequence", "RescaleIntercept", 1, default=0)
        rescale = np.array([slope, intercept], np.float32)
        yield Slice(header, frame, position, orientation, spacing, rescale)


def _scanner_number(image: Slice) -> tuple[int, int]:
    """A slice's InstanceNumber and frame, with 0 for what its header does not tell."""
    with suppress(ValueError, TypeError):
        return int(image.header.get("InstanceNumber")), image.frame or 0
    return 0, image.frame or 0


def _is_a_picture(header: Dataset) -> bool:
    """Whether a file is one that a console adds, such as of the planning, and has no place."""
    placed = "ImagePositionPatient" in header or "PerFrameFunctionalGroupsSequence" in header
    return not placed and "DERIVED" in (header.get("ImageType") or ())


def _are_alike(a: Slice, b: Slice) -> bool:
    """Whether two slices have the same size, orientation and pixel spacing."""
    same_size = all(a.header.get(key) == b.header.get(key) for key in ("Rows", "Columns"))
    return same_size and np.allclose(
        np.r_[a.orientation, a.spacing], np.r_[b.orientation, b.spacing], atol=1e-3
    )


def _of_the_volume(folder: Path, slices: list[Slice], known: Identifiers) -> list[Slice]:
    """The slices less a few of another size or plane, such as a localizer."""
    groups: list[list[Slice]] = []
    for image in slices:
        for group in groups:
            if _are_alike(group[0], image):
                group.append(image)
                break
        else:
            groups.append([image])
    kept = max(groups, key=len)
    if len(kept) < (1 - _MAX_STRAY_SHARE) * len(slices):
        odd = safe_file_name(min(groups[::-1], key=len)[0].header, known)
        raise DataError.at(
            folder,
            f"it mixes images of different sizes or orientations, such as {odd}; give a folder "
            "with only the slices of the T1w volume.",
        )
    return kept


def _stacked(folder: Path, slices: list[Slice], known: Identifiers) -> list[Slice]:
    """The slices sorted along their normal, in the direction of the scanner's own numbers.

    They are refused unless they form one whole and even stack.
    """
    first = slices[0]
    axes = slices[0].orientation.reshape(2, 3)
    if not np.allclose(axes @ axes.T, np.eye(2), atol=0.01) or first.spacing.min() <= 0:
        raise DataError.at(
            first.header.filename,
            "its orientation or pixel spacing is impossible; give the series as the scanner wrote "
            "it.",
        )
    normal = np.cross(*axes)
    ordered = sorted(slices, key=lambda image: image.position @ normal)
    positions = np.array([image.position for image in ordered])
    gaps = np.diff(positions @ normal)
    if not len(gaps):
        raise DataError.at(folder, "it lacks slices, and holds only one; give the whole series.")
    if gaps.min() < _SAME_PLACE_MM:
        twins = " and ".join(
            safe_file_name(image.header, known) for image in ordered[gaps.argmin() :][:2]
        )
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
    if np.linalg.norm(positions - even, axis=1).max() > _MAX_UNEVENNESS * gaps.min():
        raise DataError.at(folder, "its slices are not evenly spaced; give a 3D T1w series.")
    return ordered[::-1] if _scanner_number(ordered[0]) > _scanner_number(ordered[-1]) else ordered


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


def _read_pixels(slices: list[Slice]) -> Array:
    """The pixels (slices, rows, columns): as stored if all are alike and unscaled, else float32.

    Each file's PixelData is dropped from its header once it is decoded, to save memory.
    """
    pixel_types = {
        (image.header.get("BitsAllocated"), image.header.get("PixelRepresentation"))
        for image in slices
    }
    as_stored = len(pixel_types) == 1 and all((image.rescale == (1, 0)).all() for image in slices)
    pixels = np.empty(0)
    decoded = dict[int, Array]()
    for k, image in enumerate(slices):
        if id(image.header) not in decoded:  # An enhanced file has many slices.
            decoded[id(image.header)] = _frames(image.header)
            del image.header.PixelData
        stored = decoded[id(image.header)][(image.frame or 1) - 1]
        if not image.frame:
            decoded.clear()
        if k == 0:
            pixels = np.empty((len(slices), *stored.shape), stored.dtype if as_stored else "f4")
        pixels[k] = stored if as_stored else stored * image.rescale[0] + image.rescale[1]
    return pixels


def read_series(folder: Path, known: Identifiers) -> Series:
    """Read the one volume in ``folder``. ``known`` learns the patient's identifiers."""
    headers = one_series(folder, known)
    placed = [header for header in headers if not _is_a_picture(header)] or headers
    all_slices = [image for header in placed for image in _slices(header)]
    slices = _of_the_volume(folder, all_slices, known)
    used = {id(image.header) for image in slices}
    strays = [safe_file_name(header, known) for header in headers if id(header) not in used]
    try:
        slices = _stacked(folder, slices, known)
    except DataError as error:
        aside = f" Set aside, for different sizes or orientations: {', '.join(strays)}."
        raise DataError.at(error.file, error.cause + (aside if strays else "")) from None
    return Series(folder, slices, _read_pixels(slices), strays)
