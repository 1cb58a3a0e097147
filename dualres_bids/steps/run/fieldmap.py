"""Estimate the field in Hz from a field map of any kind."""

import math
import zlib
from collections.abc import Sequence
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
from ...images.nifti import Frame, Image, frame_of, read_beside, read_image
from ...preprocess.distortion.opposed import Encoded, opposed_field
from ...preprocess.distortion.phase import in_radians, jumps, tidied, unwrapped
from ...preprocess.distortion.shifts import Readout, Shifts, are_opposed
from ...preprocess.niimath import Niimath
from ...preprocess.nuisance import EARLY_VOLUMES, count_unsteady
from ...resources import workers_for
from ...text import read_text, to_json
from .. import Results

#: How many images each kind of field map has, besides its magnitude.
KINDS = {"phasediff": 1, "phases": 2, "fieldmap": 1, "opposed": 2}
#: The middle 90% of a real head's field span over so many Hz, and under so many.
_LEAST_HZ = 5.0
_MOST_HZ = 1500.0
_UNWEIGHTED = 100
_AVERAGED = 11


def b_values_file(image: PathLike) -> Path:
    """Where the b-values of a diffusion series are."""
    return sidecar(Path(image)).with_suffix(".bval")


def _echo_planar(path: PathLike, keys: Keys, xform: str) -> tuple[Volume, Readout, Frame]:
    """The median of a series' first steady volumes, or of those without diffusion weighting."""
    image = open_image(path, series=True)
    geometry = read_geometry(image, xform)
    frame, affine = frame_of(image, geometry)
    readout = read_readout(keys, path, geometry.shape).inward(frame.orientation)
    volumes = image.first_volumes(EARLY_VOLUMES)
    if (table := b_values_file(path)).exists():
        try:
            weights = [float(word) for word in read_text(table).split()]
        except ValueError:
            raise DataError.at(table, "it holds more than numbers; give b-values.") from None
        volumes = [v for v, b in zip(volumes, weights, strict=False) if b < _UNWEIGHTED]
    elif len(volumes) > _AVERAGED:
        volumes = volumes[count_unsteady(np.array([volume.mean() for volume in volumes])) :]
    if not volumes:
        raise DataError.at(path, "its first volumes are all diffusion-weighted; give b0 volumes.")
    data = frame.inward(np.median(volumes[:_AVERAGED], axis=0))
    return _with_brain(Volume(data, data != 0, affine), path), readout, frame


def _with_brain(image: Volume, path: PathLike) -> Volume:
    brain = brain_mask(image)
    enough = is_a_brain(brain, image.affine)
    if not enough or min(brain.shape) < 3 or np.mean(image.data < 0) > 0.2:
        raise DataError.at(path, "no brain was found in it; give a magnitude image of the head.")
    return Volume(image.data, brain, image.affine)


def _opposed(
    files: Sequence[PathLike], keys: Sequence[Keys], xform: str
) -> tuple[Volume, Volume, Frame, bool]:
    """The field, the first image without its distortion, its frame, and if the sign is known."""
    (a, own, frame), (b, other, _) = (
        _echo_planar(*each, xform) for each in zip(files, keys, strict=True)
    )
    if not are_opposed(own, a.affine, other, b.affine):
        raise DataError.at(
            files[0],
            f"its PhaseEncodingDirection is not opposite to that of {Path(files[1]).name}; correct "
            "their sidecars.",
        )
    if own.way(a.affine) @ other.way(b.affine) > 0:
        own, other = (own, other.scaled(-1)) if own.recorded else (own.scaled(-1), other)
    field = opposed_field(Encoded(a, own.way(a.affine)), Encoded(b, other.way(b.affine)))[0]
    data = Shifts.of(field, a, own, np.eye(4)).restored(a.data)
    return field, Volume(data, a.mask, a.affine), frame, own.recorded or other.recorded


def _measured(
    kind: str, images: Sequence[Image], keys: Sequence[Keys], head: Volume, job: Niimath
) -> Array:
    """The field in Hz, in the brain of the magnitude ``head``."""
    files = [each.path for each in images]
    values = [each.volume.data for each in images]
    if np.ptp(values[0]) == 0:
        raise DataError.at(files[0], "the image is blank; convert it again.")
    if kind == "fieldmap":
        hertz = values[0] * hertz_per_unit(keys[0], files[0])
        if not jumps(hertz, head.mask):
            return hertz
        seconds = 1 / np.ptp(hertz)  # The scanner left it wrapped.
        phase = 2 * math.pi * seconds * hertz
    else:
        seconds = echo_gap(kind, files, keys)
        phases = list(map(in_radians, values))
        phase = phases[0] if kind == "phasediff" else phases[1] - phases[0]
    return unwrapped(phase, head.data, head.mask, job.unwrap) / (2 * math.pi * seconds)


def _with_magnitude(
    kind: str,
    files: Sequence[PathLike],
    keys: Sequence[Keys],
    magnitude: PathLike,
    out_dir: PathLike,
    xform: str,
) -> tuple[Volume, Volume, Frame, bool]:
    """As `_opposed`, for the other kinds."""
    images = [read_image(path, xform) for path in files]
    grid = images[0].volume
    shape = grid.data.shape
    affine = grid.affine
    last = images[-1].volume
    if not same_grid(shape, affine, last.data.shape, last.affine):
        raise DataError.at(files[-1], f"it is not on the grid of {files[0]}; give both echoes.")
    data = interpolate(read_beside(magnitude, xform).volume, grid_points(shape, affine)).reshape(
        shape
    )
    head = _with_brain(Volume(data, data != 0, affine), magnitude)
    with scratch(out_dir) as folder:
        job = Niimath(str(files[0]), voxel_edges(affine), folder)
        hertz = _measured(kind, images, keys, head, job)
    # A scanner or a tool may have cut the map to a mask of its own.
    known = head.mask & (grid.mask | ndimage.binary_closing(grid.mask, iterations=2))
    if known.sum() < head.mask.sum() / 10:
        raise DataError.at(
            files[0], f"it is blank in the brain of {Path(magnitude).name}; check it."
        )
    return tidied(hertz, known, affine), head, images[0].frame, True


def _check_size(field: Volume, brain: Array, kind: str, first: PathLike) -> None:
    span = float(np.ptp(np.percentile(field.data[brain], [5, 95])))
    if _LEAST_HZ <= span <= _MOST_HZ:
        return
    remedy = "check its Units" if kind == "fieldmap" else "check its values and its echo times"
    if kind == "opposed":
        remedy = "check that the two images are of one head, and that their encoding is opposed"
    raise DataError.at(
        first, f"it gives a field that spans {span:.2g} Hz, as no head's does; {remedy}."
    )


def _name(kind: str, files: Sequence[PathLike]) -> str:
    """A name that no other field of the subject has. A task run may be part of several."""
    own = entities_in(stem_of(Path(files[0])))
    names = " ".join(Path(f).name for f in files)
    parts = [f"{key}-{own[key]}" for key in ("sub", "ses", "acq", "run") if key in own]
    label = f"{zlib.crc32(names.encode()):08x}" if kind == "opposed" else ""
    return "_".join([*parts, f"desc-{kind}{label}"])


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
    sidecars = sidecars or [[p] if (p := sidecar(Path(f))).exists() else [] for f in in_files]
    if len(in_files) != KINDS[kind] or len(sidecars) != len(in_files):
        raise ParameterError(
            f"A field map of the kind {kind} has {KINDS[kind]} in_files and sidecars."
        )
    if kind != "opposed" and not magnitude:
        raise ParameterError(f"A field map of the kind {kind} needs its magnitude.")
    start = Path(out_dir, _name(kind, in_files))
    try:
        keys = list(map(read_keys, sidecars))
        with workers_for(1):
            if kind == "opposed":
                field, head, frame, signed = _opposed(in_files, keys, xform)
            else:
                field, head, frame, signed = _with_magnitude(
                    kind, in_files, keys, str(magnitude), out_dir, xform
                )
        _check_size(field, head.mask, kind, in_files[0])
    except (DataError, MissingInputError) as error:
        return {
            "sidecar": write_bytes(f"{start}_fieldmap.json", to_json({"Fault": in_brief(error)}))
        }
    path = frame.write(f"{start}_fieldmap.nii.gz", field.data, "dualres field in Hz")
    names = [Path(each).name for each in (*in_files, magnitude) if each]
    own = write_bytes(
        sidecar(path), to_json({"Units": "Hz", "SignKnown": signed, "Sources": names})
    )
    image = frame.write(f"{start}_magnitude.nii.gz", head.data, "dualres undistorted head")
    return {"fieldmap": path, "magnitude": image, "sidecar": own}
