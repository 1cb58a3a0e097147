"""Correct a raw run for slice timing and head motion, on its own grid."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np

from ...datasets.design.confounds import confounds_table
from ...datasets.design.designs import LEAST_VOLUMES, require_volumes
from ...datasets.design.dropped_volumes import broken_notices
from ...datasets.design.timing import middle_of_volume, raw_starts, read_keys, slices_of
from ...datasets.layout.paths import run_stem
from ...errors import DataError, ParameterError
from ...files import PathLike, scratch, write_bytes, writing
from ...geometry.grids import Array, Volume, same_grid, voxel_edges
from ...images.formats import open_image
from ...images.headers import read_geometry
from ...images.nifti import Frame, frame_of, read_image
from ...images.stored import OpenedImage
from ...notices import Code, Notice, about
from ...preprocess.distortion.shifts import LOST_JACOBIAN, VoxelShiftMap
from ...preprocess.motion import SliceTiming, realign, realign_bytes
from ...preprocess.niimath import Niimath
from ...preprocess.nuisance import motion_parameters, stayed_inside
from ...preprocess.volumes import patched
from ...records.distortion import Distortion
from ...records.store import load
from ...resources import require_memory, usable_cpus
from ...text import to_json
from .. import Results

#: Volumes are evenly spaced if their intervals differ by less than this share of the mean one.
_EVEN_SPACING_SHARE = 0.01


def _slice_timing(
    image: OpenedImage, sidecars: Sequence[PathLike]
) -> tuple[int, SliceTiming | None, dict[str, object], list[Notice]]:
    """Plan the slice-timing correction.

    Returns the slices' axis, their times if they can be corrected, the corrected run's sidecar, and
    a note if they cannot.
    """
    keys = read_keys(sidecars)
    volume_times = raw_starts(keys, image.path, len(image.blocks))
    intervals = np.diff(volume_times)
    shortest = float(intervals.min())
    repetition = float(intervals.mean())
    axis, slice_times = slices_of(keys, image.grid, image.slice_axis, shortest)
    timing = SliceTiming(slice_times, repetition) if slice_times else None
    start = middle_of_volume(keys, shortest)
    is_even = np.ptp(intervals) < _EVEN_SPACING_SHARE * intervals.mean()
    can_correct = bool(timing and is_even)
    sidecar: dict[str, object] = {"StartTime": start, "SliceTimingCorrected": can_correct}
    if is_even:
        sidecar |= {"StartTime": start + float(volume_times[0]), "RepetitionTime": repetition}
    else:
        sidecar["VolumeTiming"] = volume_times.tolist()
    if can_correct:
        return axis, timing, sidecar, []
    cause = "its volumes are unevenly spaced" if timing else "no sidecar gives its SliceTiming"
    message = f"The slices of {Path(image.path).name} were not shifted in time, since {cause}."
    return axis, None, sidecar, [Notice(Code.NO_SLICE_TIMING, message)]


def _read_shifts(
    path: PathLike, frame: Frame, reference: Volume, axis_order: list[int]
) -> VoxelShiftMap | None:
    """The shifts of a stored `Distortion`, if it has any, on the file's axes in ``axis_order``."""
    distortion = load(path, Distortion)
    if not distortion.shifts or not distortion.unwarping:
        return None
    shifts = distortion.shifts
    affine = distortion.unwarping.moved.affine
    if not same_grid(shifts.voxels.shape, affine, reference.data.shape, reference.affine):
        raise DataError.at(path, "it is of another run; give the one that goes with the reference.")
    file_axis = [axis for axis, _ in frame.orientation].index(shifts.axis)
    sign = frame.orientation[file_axis][1]
    voxels = sign * frame.to_file_order(shifts.voxels)
    return VoxelShiftMap(voxels.transpose(axis_order), axis_order.index(file_axis))


def _require_usable(
    bold_file: PathLike, volumes: int, unsteady: int, reference_file: PathLike, reference: Volume
) -> None:
    """Refuse a run with too few steady volumes, and a reference that is no image of a head."""
    require_volumes(bold_file, volumes)
    if not 0 <= unsteady <= volumes - LEAST_VOLUMES:
        raise ParameterError.at(
            bold_file,
            f"{unsteady} of its {volumes} volumes cannot be unsteady; give the number "
            "that EstimateReference finds.",
        )
    if len(np.unique(reference.data)) < 3:
        raise DataError.at(reference_file, "it is blank or a mask; give an image of the head.")


def correct_motion(
    bold_file: PathLike,
    reference_file: PathLike,
    sidecars: Sequence[PathLike],
    out_dir: PathLike,
    *,
    unsteady: int,
    xform: str,
    threads: int | None = 1,
    mem_gb: float | None = None,
    distortion_file: PathLike | None = None,
) -> Results:
    """Realign a run to a reference on its grid, and write it with its times and its confounds.

    The same interpolation undoes the reference's distortion, if that is given. Voxels that left the
    image become zero, as do those whose signal piled up or was spread thin. The first ``unsteady``
    volumes, and any that are no whole image of the head, are replaced by a neighbour and marked in
    the confounds.
    """
    image = open_image(bold_file, series=True)
    target = read_image(reference_file, xform)
    geometry = read_geometry(image, xform)
    stem = run_stem(bold_file)
    _require_usable(bold_file, len(image.blocks), unsteady, reference_file, target.volume)
    require_memory(realign_bytes(image.shape), mem_gb, f"Realigning {Path(bold_file).name}")
    frame, affine = frame_of(image, geometry)
    reference = frame.to_file_order(target.volume.data)
    if not same_grid(reference.shape, target.volume.affine, image.grid, affine):
        raise DataError.at(
            reference_file, f"it is not on the grid of {bold_file}; give one that is."
        )
    slice_axis, timing, sidecar, notices = _slice_timing(image, sidecars)
    # From here on, the slices lie along the last axis.
    axis_order = [*(axis for axis in range(3) if axis != slice_axis), slice_axis]
    reference = reference.transpose(axis_order)
    affine = geometry.affine[:, [*axis_order, 3]]
    steady = (volume.transpose(axis_order) for volume in islice(image.volumes(), unsteady, None))
    shifts = None
    if distortion_file:
        shifts = _read_shifts(distortion_file, frame, target.volume, axis_order)
    broken: list[int] = []  # `patched` fills it as the volumes are read.
    with scratch(out_dir) as folder, writing(out_dir):
        niimath = Niimath(str(bold_file), voxel_edges(affine), folder, usable_cpus(threads))
        series, box, motions = realign(niimath, patched(steady, broken), reference, timing, shifts)
        broken = [unsteady + k for k in broken]
        notices += broken_notices(bold_file, broken, len(image.blocks))
        has_data = stayed_inside(motions, reference.shape, shifts.sources if shifts else None)
        if shifts:
            has_data = has_data & ~shifts.beyond(LOST_JACOBIAN)
        has_data = has_data[box]
        head = has_data & (reference[box] > reference[box].mean())
        dvars = np.zeros(len(motions))

        def corrected_volumes() -> Iterator[Array]:
            """Each volume on the file's grid and axes. It fills in ``dvars`` on the way."""
            volume = np.zeros(reference.shape, np.float32, "F")
            previous = series[..., 0][head]
            for k in chain([0] * unsteady, range(len(motions))):
                volume[box] = series[..., k] * has_data
                current = volume[box][head]
                dvars[k] = np.sqrt(np.square(current - previous).mean())
                previous = current
                yield volume.transpose(np.argsort(axis_order))

        path = Path(out_dir, f"{stem}_desc-preproc_bold.nii")
        frame.write_series(path, corrected_volumes(), image.shape, "dualres motion-corrected BOLD")
    parameters = motion_parameters(motions, affine, reference.shape)
    table = confounds_table(parameters, dvars, unsteady, broken)
    return {
        "bold": path,
        "sidecars": [write_bytes(path.with_suffix(".json"), to_json(sidecar))],
        "confounds": write_bytes(Path(out_dir, f"{stem}_desc-confounds_timeseries.tsv"), table),
        "notices": about(notices, Path(bold_file).name, stem),
    }
