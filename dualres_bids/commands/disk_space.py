"""Estimate the disk space that a command needs from the images' headers, and check it first."""

import math
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ..datasets.pairing import Job, SizedRun
from ..errors import DualresError, StorageError
from ..geometry.grids import voxel_volume
from ..images.formats import open_image

# These are rough sizes. No table in the manual tests them.

#: A raw run is kept after its motion correction, in single precision.
_RAW_BYTES_PER_VALUE = 4
#: What a first-level model leaves for each voxel of its run's brain, as real exams take it.
_FIRST_LEVEL_BYTES_PER_VOXEL = 130
#: What a fit leaves for each voxel of each run's brain, as real exams take it.
_FIT_BYTES_PER_VOXEL = 80
#: The volume that is taken for a brain, since no mask is known yet. Set by judgement.
_BRAIN_MM3 = 1.9e6
#: What the atlas's labels take for each voxel of the anatomical image.
_LABEL_BYTES_PER_VOXEL = 3
#: What the export takes for each voxel of the anatomical image.
_EXPORT_BYTES_PER_VOXEL = 2
#: The export also has a colour picture of each slice.
_CAPTURE_BYTES = 3 * 512**2
#: A fit's page, PDF and records, however small its images.
_REPORT_BYTES = 2e6


def _shape(image: Path) -> tuple[int, ...]:
    with suppress(DualresError):  # The node that reads the file reports the error.
        return open_image(image, series=True).shape
    return (0,)


def _brain_voxels(run: SizedRun) -> float:
    return min(math.prod(run.geometry.shape), _BRAIN_MM3 / voxel_volume(run.geometry.affine))


def _anatomy_grids(jobs: Sequence[Job]) -> list[tuple[int, ...]]:
    images = {job.anatomy.image for job in jobs if job.anatomy.image}
    return [_shape(image)[:3] for image in images]


def _work_bytes(jobs: Sequence[Job]) -> float:
    """Estimate the most that the work folder holds. It keeps every step's results to the end."""
    runs = [sized for job in jobs for sized in job.runs]
    modelled = {sized.run.path: _brain_voxels(sized) for sized in runs if sized.run.events}
    raw_paths = {sized.run.path for sized in runs if sized.run.raw}
    raw_sizes = [math.prod(_shape(path)) for path in raw_paths]
    # The largest run counts twice, since a run is on disk twice while it is written.
    raw_values = sum(raw_sizes) + max(raw_sizes, default=0)
    return (
        _RAW_BYTES_PER_VALUE * raw_values
        + _FIRST_LEVEL_BYTES_PER_VOXEL * sum(modelled.values())
        + _FIT_BYTES_PER_VOXEL * sum(map(_brain_voxels, runs))
        + _LABEL_BYTES_PER_VOXEL * sum(map(math.prod, _anatomy_grids(jobs)))
        + _REPORT_BYTES * len(jobs)
    )


def _reusable_bytes(jobs: Sequence[Job], work: Path) -> int:
    """Return the bytes that earlier commands left in ``work`` for these subjects.

    This command reuses or replaces those files, so they count against what it needs.
    """
    total = 0
    for subject in {job.entities["sub"] for job in jobs}:
        for path in (work / "dualres_bids" / f"sub-{subject}").rglob("*"):
            with suppress(OSError):
                total += path.lstat().st_size
    return total


def _require_free(folder: Path, needed: float, purpose: str, remedy: str) -> None:
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    space = shutil.disk_usage(existing)
    if space.total and needed > space.free:  # Some network file systems tell no size.
        raise StorageError.at(
            folder,
            f"{purpose} needs about {needed / 1e6:,.0f} MB here, but {space.free / 1e6:,.0f} MB "
            f"are free; {remedy}.",
        )


def require_disk(jobs: Sequence[Job], work: Path | None, exports: bool) -> None:
    """Refuse jobs that would fill the ``work`` folder, or the temporary folder."""
    temporary = Path(tempfile.gettempdir())
    needed = _work_bytes(jobs) - (_reusable_bytes(jobs, work) if work else 0)
    remedy = "give -w a folder with that much room (in a container, one of the host's)"
    if len({job.entities["sub"] for job in jobs}) > 1:
        remedy += ", or fit fewer subjects at a time"
    _require_free(work.absolute() if work else temporary, needed, "the work", remedy)
    if not exports:
        return
    for grid in _anatomy_grids(jobs):
        needed = _EXPORT_BYTES_PER_VOXEL * math.prod(grid) + _CAPTURE_BYTES * min(grid)
        remedy = "set TMPDIR to a folder with that much room, or give Apptainer a --workdir"
        _require_free(temporary, needed, "the export", remedy)
