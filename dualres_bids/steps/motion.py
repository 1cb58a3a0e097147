"""Correct a raw run for slice timing and head motion, on its own grid."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np

from ..datasets.design.confounds import confounds_table
from ..datasets.design.designs import LEAST_VOLUMES, require_volumes
from ..datasets.design.timing import read_slice_times, read_times
from ..datasets.layout.names import run_stem
from ..errors import DataError, ParameterError
from ..files import PathLike, scratch, write_bytes, writing
from ..geometry.grids import Array, same_grid, voxel_edges
from ..images.formats import open_image
from ..images.headers import read_geometry
from ..images.nifti import frame_of, read_image
from ..notices import Code, Notice, about
from ..preprocess.motion import Niimath, SliceTiming, realign_bytes
from ..preprocess.nuisance import motion_parameters, stayed_inside
from ..resources import require_memory, usable_cpus
from ..text import to_json
from . import Results


def _timing(
    bold_file: PathLike, sidecars: Sequence[PathLike], shape: Sequence[int]
) -> tuple[int, SliceTiming | None, dict[str, object], list[Notice]]:
    """The slices' axis and times, the corrected series' sidecar, and a note if none are shifted."""
    times = read_times(sidecars, bold_file, shape[3])
    steps = np.diff(times)
    axis, slices = read_slice_times(sidecars, shape[:3], float(steps.min()))
    timing = SliceTiming(slices, float(steps.mean())) if slices else None
    start = timing.middle if timing else float(steps.min()) / 2
    even = np.ptp(steps) < 0.01 * steps.mean()
    sidecar: dict[str, object] = {"StartTime": start, "SliceTimingCorrected": bool(timing and even)}
    if even:
        sidecar |= {"StartTime": start + float(times[0]), "RepetitionTime": float(steps.mean())}
    else:
        sidecar["VolumeTiming"] = times.tolist()
    if timing and even:
        return axis, timing, sidecar, []
    cause = "its volumes are unevenly spaced" if timing else "no sidecar gives its SliceTiming"
    message = f"The slices of {Path(bold_file).name} were not shifted in time, since {cause}."
    return axis, None, sidecar, [Notice(Code.NO_SLICE_TIMING, message)]


def _patched(volumes: Iterable[Array], reference: Array, blank: list[int]) -> Iterator[Array]:
    """The volumes, with each blank one replaced by a neighbour and listed in ``blank``."""
    head, last, waiting = reference > reference.mean(), None, 0
    for k, volume in enumerate(volumes):
        if np.mean(volume[head] > 0) > 0.5:
            last = volume
        else:
            blank.append(k)
        waiting += 1
        if last is not None:
            yield from [last] * waiting
            waiting = 0
    yield from [reference] * waiting


def _blank_notices(bold_file: PathLike, blank: list[int], volumes: int) -> list[Notice]:
    if len(blank) > volumes / 4:
        raise DataError.at(
            bold_file,
            f"{len(blank)} of its {volumes} volumes are blank; convert the run again, or cut it "
            "short.",
        )
    message = (
        f"{Path(bold_file).name} has blank volumes ({', '.join(map(str, blank))}, counted from 0), "
        "which count as outliers; check its conversion."
    )
    return [Notice(Code.BLANK_VOLUMES, message)] if blank else []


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
) -> Results:
    """Realign a run to a reference on its grid, and write it with its times and its confounds.

    Voxels that left the image become zero. The first ``unsteady`` volumes are replaced by the next
    one, and marked in the confounds.
    """
    image, target = open_image(bold_file, series=True), read_image(reference_file, xform)
    geometry, stem = read_geometry(image, xform), run_stem(bold_file)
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
    axis, timing, sidecar, notices = _timing(bold_file, sidecars, image.shape)
    order = [*(k for k in range(3) if k != axis), axis]
    reference, affine = reference.transpose(order), geometry.affine[:, [*order, 3]]
    volumes = (volume.transpose(order) for volume in islice(image.volumes(), unsteady, None))
    blank: list[int] = []
    with scratch(out_dir) as folder, writing(out_dir):
        job = Niimath(str(bold_file), voxel_edges(affine), folder, usable_cpus(threads))
        series, box, motions = job.realign(_patched(volumes, reference, blank), reference, timing)
        blank = [unsteady + k for k in blank]
        notices += _blank_notices(bold_file, blank, len(image.blocks))
        inside = stayed_inside(motions, reference.shape)[box]
        head = inside & (reference[box] > reference[box].mean())
        change = np.zeros(len(motions))

        def restored() -> Iterator[Array]:
            whole, before = np.zeros(reference.shape, np.float32, "F"), series[..., 0][head]
            for k in chain([0] * unsteady, range(len(motions))):
                whole[box] = series[..., k] * inside
                now = whole[box][head]
                change[k], before = np.sqrt(np.square(now - before).mean()), now
                yield whole.transpose(np.argsort(order))

        path = Path(out_dir, f"{stem}_desc-preproc_bold.nii")
        frame.write_series(path, restored(), image.shape, "dualres motion-corrected BOLD")
    table = confounds_table(
        motion_parameters(motions, affine, reference.shape), change, unsteady, blank
    )
    return {
        "bold": path,
        "sidecars": [write_bytes(path.with_suffix(".json"), to_json(sidecar))],
        "confounds": write_bytes(Path(out_dir, f"{stem}_desc-confounds_timeseries.tsv"), table),
        "notices": about(notices, Path(bold_file).name, stem),
    }
