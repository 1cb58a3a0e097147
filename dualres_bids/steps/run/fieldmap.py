"""Estimate the off-resonance field in Hz from a field map of any kind.

From phase images, the field is the unwrapped phase difference over ``2 pi`` times the difference
of the echo times. From two images of opposite phase encoding, `opposed_field` estimates it.
"""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from ...datasets.design.readouts import echo_gap, hertz_per_unit, read_readout
from ...datasets.design.timing import Keys, read_keys
from ...datasets.layout.index import entities_in
from ...datasets.layout.paths import sidecar, stem_of
from ...datasets.surroundings.fieldmaps import in_brief
from ...errors import DataError, MissingInputError, ParameterError
from ...files import PathLike, scratch, write_bytes
from ...geometry.brain import brain_mask, is_a_brain
from ...geometry.grids import Array, Volume, grid_points, same_grid, voxel_edges
from ...geometry.resampling import interpolate
from ...images.formats import open_image
from ...images.headers import read_geometry
from ...images.nifti import Frame, Image, frame_of, read_companion, read_image
from ...preprocess.distortion.opposed import PhaseEncodedImage, opposed_field
from ...preprocess.distortion.phase import has_wraps, in_radians, tidied, unwrapped
from ...preprocess.distortion.shifts import Readout, VoxelShiftMap, are_opposed
from ...preprocess.niimath import Niimath
from ...preprocess.nuisance import EARLY_VOLUMES, count_unsteady
from ...resources import workers_for
from ...text import read_text, to_json
from .. import Results
from .reference import MOST_NEGATIVE_SHARE

#: How many images each kind of field map has, besides its magnitude.
KINDS = {"phasediff": 1, "phases": 2, "fieldmap": 1, "opposed": 2}
#: The middle 90% of a real head's field span at least this. It was set by judgement.
_LEAST_SPAN_HZ = 5.0
#: They span at most this, which was also set by judgement.
_MOST_SPAN_HZ = 1500.0
#: A diffusion volume with a lower b-value, in s/mm², counts as unweighted.
_UNWEIGHTED_B_VALUE = 100
#: An echo-planar series is represented by the median of this many volumes.
_MEDIAN_VOLUMES = 11


@dataclass(frozen=True)
class _Estimate:
    """A ``field`` in Hz, and the undistorted ``head`` with its brain mask, written by ``frame``.

    The field's sign is unknown if neither of two opposed images has its polarity recorded.
    """

    field: Volume
    head: Volume
    frame: Frame
    sign_known: bool


def b_values_file(image: PathLike) -> Path:
    """The path that the b-values would have, if the image is a diffusion series."""
    return sidecar(Path(image)).with_suffix(".bval")


def _read_echo_planar(path: PathLike, keys: Keys, xform: str) -> tuple[Volume, Readout, Frame]:
    """The median of a series' first steady or unweighted volumes, with its readout and frame."""
    image = open_image(path, series=True)
    geometry = read_geometry(image, xform)
    frame, affine = frame_of(image, geometry)
    readout = read_readout(keys, path, geometry.shape).from_file_order(frame.orientation)
    volumes = image.first_volumes(EARLY_VOLUMES)
    table = b_values_file(path)
    if table.exists():
        try:
            b_values = [float(word) for word in read_text(table).split()]
        except ValueError:
            raise DataError.at(table, "it holds more than numbers; give b-values.") from None
        pairs = zip(volumes, b_values, strict=False)
        volumes = [volume for volume, b_value in pairs if b_value < _UNWEIGHTED_B_VALUE]
    elif len(volumes) > _MEDIAN_VOLUMES:
        unsteady = count_unsteady(np.array([volume.mean() for volume in volumes]))
        volumes = volumes[unsteady:]
    if not volumes:
        raise DataError.at(path, "its first volumes are all diffusion-weighted; give b0 volumes.")
    data = frame.from_file_order(np.median(volumes[:_MEDIAN_VOLUMES], axis=0))
    return _with_brain_mask(Volume(data, data != 0, affine), path), readout, frame


def _with_brain_mask(image: Volume, path: PathLike) -> Volume:
    """The image with its brain as the mask. It must be a magnitude image of a head."""
    brain = brain_mask(image)
    has_brain = is_a_brain(brain, image.affine) and min(brain.shape) >= 3
    if not has_brain or np.mean(image.data < 0) > MOST_NEGATIVE_SHARE:
        raise DataError.at(path, "no brain was found in it; give a magnitude image of the head.")
    return Volume(image.data, brain, image.affine)


def _from_opposed_images(files: Sequence[PathLike], keys: Sequence[Keys], xform: str) -> _Estimate:
    """The field from two images of opposite phase encoding. The head is the first, corrected."""
    first, first_readout, frame = _read_echo_planar(files[0], keys[0], xform)
    second, second_readout, _ = _read_echo_planar(files[1], keys[1], xform)
    if not are_opposed(first_readout, first.affine, second_readout, second.affine):
        raise DataError.at(
            files[0],
            f"its PhaseEncodingDirection is not opposite to that of {Path(files[1]).name}; correct "
            "their sidecars.",
        )
    if first_readout.mm_per_hz(first.affine) @ second_readout.mm_per_hz(second.affine) > 0:
        # They seem to point the same way, so reverse one whose polarity was not recorded.
        if first_readout.recorded:
            second_readout = second_readout.scaled(-1)
        else:
            first_readout = first_readout.scaled(-1)
    field = opposed_field(
        PhaseEncodedImage(first, first_readout.mm_per_hz(first.affine)),
        PhaseEncodedImage(second, second_readout.mm_per_hz(second.affine)),
    )[0]
    corrected = VoxelShiftMap.of(field, first, first_readout, np.eye(4)).unwarped(first.data)
    sign_known = first_readout.recorded or second_readout.recorded
    return _Estimate(field, Volume(corrected, first.mask, first.affine), frame, sign_known)


def _unwrapped_hertz(
    kind: str, images: Sequence[Image], keys: Sequence[Keys], head: Volume, niimath: Niimath
) -> Array:
    """The field in Hz, in the brain of the magnitude image ``head``."""
    files = [image.path for image in images]
    values = [image.volume.data for image in images]
    if np.ptp(values[0]) == 0:
        raise DataError.at(files[0], "the image is blank; convert it again.")
    if kind == "fieldmap":
        hertz = values[0] * hertz_per_unit(keys[0], files[0])
        if not has_wraps(hertz, head.mask):
            return hertz
        seconds = 1 / np.ptp(hertz)  # The scanner left it wrapped, so its range is one turn.
        phase = 2 * math.pi * seconds * hertz
    else:
        seconds = echo_gap(kind, files, keys)
        phases = list(map(in_radians, values))
        phase = phases[0] if kind == "phasediff" else phases[1] - phases[0]
    return unwrapped(phase, head.data, head.mask, niimath.unwrap) / (2 * math.pi * seconds)


def _from_measured_map(
    kind: str,
    files: Sequence[PathLike],
    keys: Sequence[Keys],
    magnitude: PathLike,
    out_dir: PathLike,
    xform: str,
) -> _Estimate:
    """The field from phase images or a ready map. The head is the magnitude image, on its grid."""
    images = [read_image(path, xform) for path in files]
    first = images[0].volume
    last = images[-1].volume
    shape = first.data.shape
    affine = first.affine
    if not same_grid(shape, affine, last.data.shape, last.affine):
        raise DataError.at(files[-1], f"it is not on the grid of {files[0]}; give both echoes.")
    values = interpolate(read_companion(magnitude, xform).volume, grid_points(shape, affine))
    data = values.reshape(shape)
    head = _with_brain_mask(Volume(data, data != 0, affine), magnitude)
    with scratch(out_dir) as folder:
        niimath = Niimath(str(files[0]), voxel_edges(affine), folder)
        hertz = _unwrapped_hertz(kind, images, keys, head, niimath)
    # A scanner or a tool may have cut the map to a mask of its own.
    measured = head.mask & (first.mask | ndimage.binary_closing(first.mask, iterations=2))
    if measured.sum() < head.mask.sum() / 10:
        raise DataError.at(
            files[0], f"it is blank in the brain of {Path(magnitude).name}; check it."
        )
    return _Estimate(tidied(hertz, measured, affine), head, images[0].frame, sign_known=True)


def _require_plausible_span(estimate: _Estimate, kind: str, first_file: PathLike) -> None:
    in_brain = estimate.field.data[estimate.head.mask]
    span = float(np.ptp(np.percentile(in_brain, [5, 95])))
    if _LEAST_SPAN_HZ <= span <= _MOST_SPAN_HZ:
        return
    if kind == "fieldmap":
        remedy = "check its Units"
    elif kind == "opposed":
        remedy = "check that the two images are of one head, and that their encoding is opposed"
    else:
        remedy = "check its values and its echo times"
    raise DataError.at(
        first_file, f"it gives a field that spans {span:.2g} Hz, as no head's does; {remedy}."
    )


def _stem_of_field(kind: str, files: Sequence[PathLike]) -> str:
    """A name that no other field of the subject has. A task run may be part of several fields."""
    entities = entities_in(stem_of(Path(files[0])))
    file_names = " ".join(Path(file).name for file in files)
    parts = [f"{key}-{entities[key]}" for key in ("sub", "ses", "acq", "run") if key in entities]
    checksum = f"{zlib.crc32(file_names.encode()):08x}" if kind == "opposed" else ""
    return "_".join([*parts, f"desc-{kind}{checksum}"])


def _sidecars_beside(image: PathLike) -> list[Path]:
    path = sidecar(Path(image))
    return [path] if path.exists() else []


def estimate_fieldmap(
    kind: str,
    in_files: Sequence[PathLike],
    out_dir: PathLike,
    xform: str,
    magnitude: PathLike | None = None,
    sidecars: Sequence[Sequence[PathLike]] | None = None,
) -> Results:
    """Write the field in Hz, and an undistorted image of the head on its grid.

    If the field map cannot be used, there is only the sidecar, whose ``Fault`` says why.
    """
    sidecars = sidecars or list(map(_sidecars_beside, in_files))
    if len(in_files) != KINDS[kind] or len(sidecars) != len(in_files):
        raise ParameterError(
            f"A field map of the kind {kind} has {KINDS[kind]} in_files and sidecars."
        )
    if kind != "opposed" and not magnitude:
        raise ParameterError(f"A field map of the kind {kind} needs its magnitude.")
    prefix = Path(out_dir, _stem_of_field(kind, in_files))
    try:
        keys = list(map(read_keys, sidecars))
        with workers_for(1):
            if kind == "opposed":
                estimate = _from_opposed_images(in_files, keys, xform)
            else:
                estimate = _from_measured_map(kind, in_files, keys, str(magnitude), out_dir, xform)
        _require_plausible_span(estimate, kind, in_files[0])
    except (DataError, MissingInputError) as error:
        fault = {"Fault": in_brief(error)}
        return {"sidecar": write_bytes(f"{prefix}_fieldmap.json", to_json(fault))}
    write = estimate.frame.write
    field_file = write(f"{prefix}_fieldmap.nii.gz", estimate.field.data, "dualres field in Hz")
    sources = [Path(file).name for file in (*in_files, magnitude) if file]
    metadata = {"Units": "Hz", "SignKnown": estimate.sign_known, "Sources": sources}
    sidecar_file = write_bytes(sidecar(field_file), to_json(metadata))
    head_file = write(f"{prefix}_magnitude.nii.gz", estimate.head.data, "dualres undistorted head")
    return {"fieldmap": field_file, "magnitude": head_file, "sidecar": sidecar_file}
