"""Correct a raw run for slice timing and head motion, on its own grid."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np

from ...datasets.design.confounds import confounds_table
from ...datasets.design.designs import LEAST_VOLUMES, require_volumes
from ...datasets.design.dropped import broken_notices
from ...datasets.design.timing import middle_of_volume, raw_starts, read_keys, slices_of
from ...datasets.layout.paths import run_stem
from ...errors import DataError, ParameterError
from ...files import PathLike, scratch, write_bytes, writing
from ...geometry.grids import Array, Volume, same_grid, voxel_edges
from ...images.formats import open_image
from ...images.headers import read_geometry
from ...images.nifti import Frame, frame_of, read_image
from ...images.stored import Stored
from ...notices import Code, Notice, about
from ...preprocess.distortion.shifts import LOST, Shifts
from ...preprocess.motion import SliceTiming, realign, realign_bytes
from ...preprocess.niimath import Niimath
from ...preprocess.nuisance import motion_parameters, stayed_inside
from ...preprocess.volumes import patched
from ...records.distortion import Distortion
from ...records.store import load
from ...resources import require_memory, usable_cpus
from ...text import to_json
from .. import Results


def _timing(
    image: Stored, sidecars: Sequence[PathLike]
) -> tuple[int, SliceTiming | None, dict[str, object], list[Notice]]:
    """The slices' axis and times, the corrected series' sidecar, and a note if none are shifted."""
    keys = read_keys(sidecars)
    times = raw_starts(keys, image.path, len(image.blocks))
    steps = np.diff(times)
    axis, slices = slices_of(keys, image.grid, image.slice_axis, float(steps.min()))
    timing = SliceTiming(slices, float(steps.mean())) if slices else None
    start = middle_of_volume(keys, float(steps.min()))
    even = np.ptp(steps) < 0.01 * steps.mean()
    sidecar: dict[str, object] = {"StartTime": start, "SliceTimingCorrected": bool(timing and even)}
    if even:
        sidecar |= {"StartTime": start + float(times[0]), "RepetitionTime": float(steps.mean())}
    else:
        sidecar["VolumeTiming"] = times.tolist()
    if timing and even:
        return axis, timing, sidecar, []
    cause = "its volumes are unevenly spaced" if timing else "no sidecar gives its SliceTiming"
    message = f"The slices of {Path(image.path).name} were not shifted in time, since {cause}."
    return axis, None, sidecar, [Notice(Code.NO_SLICE_TIMING, message)]


def _shifts(path: PathLike, frame: Frame, reference: Volume, order: list[int]) -> Shifts | None:
    """The reference's shifts, on the file's axes in this ``order``."""
    found = load(path, Distortion)
    if not found.shifts or not found.unwarping:
        return None
    grid = found.shifts.voxels.shape, found.unwarping.moved.affine
    if not same_grid(*grid, reference.data.shape, reference.affine):
        raise DataError.at(path, "it is of another run; give the one that goes with the reference.")
    stored = [axis for axis, _ in frame.orientation].index(found.shifts.axis)
    voxels = frame.orientation[stored][1] * frame.outward(found.shifts.voxels)
    return Shifts(voxels.transpose(order), order.index(stored))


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
    require_volumes(bold_file, len(image.blocks))
    if not 0 <= unsteady <= len(image.blocks) - LEAST_VOLUMES:
        raise ParameterError.at(
            bold_file,
            f"{unsteady} of its {len(image.blocks)} volumes cannot be unsteady; give the number "
            "that EstimateReference finds.",
        )
    if len(np.unique(target.volume.data)) < 3:
        raise DataError.at(reference_file, "it is blank or a mask; give an image of the head.")
    require_memory(realign_bytes(image.shape), mem_gb, f"Realigning {Path(bold_file).name}")
    frame, affine = frame_of(image, geometry)
    reference = frame.outward(target.volume.data)
    if not same_grid(reference.shape, target.volume.affine, image.grid, affine):
        raise DataError.at(
            reference_file, f"it is not on the grid of {bold_file}; give one that is."
        )
    axis, timing, sidecar, notices = _timing(image, sidecars)
    order = [*(k for k in range(3) if k != axis), axis]
    reference = reference.transpose(order)
    affine = geometry.affine[:, [*order, 3]]
    volumes = (volume.transpose(order) for volume in islice(image.volumes(), unsteady, None))
    shifts = _shifts(distortion_file, frame, target.volume, order) if distortion_file else None
    broken: list[int] = []
    with scratch(out_dir) as folder, writing(out_dir):
        job = Niimath(str(bold_file), voxel_edges(affine), folder, usable_cpus(threads))
        series, box, motions = realign(job, patched(volumes, broken), reference, timing, shifts)
        broken = [unsteady + k for k in broken]
        notices += broken_notices(bold_file, broken, len(image.blocks))
        inside = stayed_inside(motions, reference.shape, shifts.sources if shifts else None)
        inside = (inside & ~shifts.beyond(LOST) if shifts else inside)[box]
        head = inside & (reference[box] > reference[box].mean())
        change = np.zeros(len(motions))

        def restored() -> Iterator[Array]:
            whole = np.zeros(reference.shape, np.float32, "F")
            before = series[..., 0][head]
            for k in chain([0] * unsteady, range(len(motions))):
                whole[box] = series[..., k] * inside
                now = whole[box][head]
                change[k] = np.sqrt(np.square(now - before).mean())
                before = now
                yield whole.transpose(np.argsort(order))

        path = Path(out_dir, f"{stem}_desc-preproc_bold.nii")
        frame.write_series(path, restored(), image.shape, "dualres motion-corrected BOLD")
    table = confounds_table(
        motion_parameters(motions, affine, reference.shape), change, unsteady, broken
    )
    return {
        "bold": path,
        "sidecars": [write_bytes(path.with_suffix(".json"), to_json(sidecar))],
        "confounds": write_bytes(Path(out_dir, f"{stem}_desc-confounds_timeseries.tsv"), table),
        "notices": about(notices, Path(bold_file).name, stem),
    }
