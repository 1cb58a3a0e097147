"""The room on disk that a run needs, from the images' headers, checked before it starts."""

import math
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ..datasets.pairing import Job, Sized
from ..errors import DualresError, StorageError
from ..geometry.grids import voxel_volume
from ..images.formats import open_image

#: A raw run is kept after its motion correction, in single precision.
_BYTES_A_VALUE = 4
#: Bytes for each voxel of a run's brain, as real exams take them. No mask is known yet.
_FIRST_LEVEL = 130
_FIT = 80
_BRAIN_MM3 = 1.9e6
#: The same for each voxel of the anatomical image.
_LABELS = 3
_EXPORT = 2
#: The export also has a colour picture of each slice.
_CAPTURE_BYTES = 3 * 512**2
#: A fit's page, PDF and records, however small its images.
_REPORT_BYTES = 2e6


def _shape(image: Path) -> tuple[int, ...]:
    with suppress(DualresError):  # The graph names what is wrong with the file.
        return open_image(image, series=True).shape
    return (0,)


def _brain_voxels(run: Sized) -> float:
    return min(math.prod(run.geometry.shape), _BRAIN_MM3 / voxel_volume(run.geometry.affine))


def _anatomy_grids(jobs: Sequence[Job]) -> list[tuple[int, ...]]:
    images = {job.anatomy.image for job in jobs if job.anatomy.image}
    return [_shape(image)[:3] for image in images]


def work_bytes(jobs: Sequence[Job]) -> float:
    """About the most that the work folder holds. It keeps every step's results to the end."""
    runs = [each for job in jobs for each in job.runs]
    modelled = {each.run.path: _brain_voxels(each) for each in runs if each.run.events}
    raw = [math.prod(_shape(path)) for path in {each.run.path for each in runs if each.run.raw}]
    return (
        _BYTES_A_VALUE * (sum(raw) + max(raw, default=0))  # A run is there twice as it is written.
        + _FIRST_LEVEL * sum(modelled.values())
        + _FIT * sum(map(_brain_voxels, runs))
        + _LABELS * sum(map(math.prod, _anatomy_grids(jobs)))
        + _REPORT_BYTES * len(jobs)
    )


def _held_bytes(jobs: Sequence[Job], work: Path) -> int:
    """What an earlier run of these subjects left, which this one will use or replace."""
    held = 0
    for subject in {job.entities["sub"] for job in jobs}:
        for path in (work / "dualres_bids" / f"sub-{subject}").rglob("*"):
            with suppress(OSError):
                held += path.lstat().st_size
    return held


def _require(folder: Path, needed: float, purpose: str, remedy: str) -> None:
    existing = next(place for place in (folder, *folder.parents) if place.exists())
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
    needed = work_bytes(jobs) - (_held_bytes(jobs, work) if work else 0)
    remedy = "give -w a folder with that much room (in a container, one of the host's)"
    if len({job.entities["sub"] for job in jobs}) > 1:
        remedy += ", or fit fewer subjects at a time"
    _require(work.absolute() if work else temporary, needed, "the work", remedy)
    for grid in _anatomy_grids(jobs) if exports else ():
        needed = _EXPORT * math.prod(grid) + _CAPTURE_BYTES * min(grid)
        remedy = "set TMPDIR to a folder with that much room, or give Apptainer a --workdir"
        _require(temporary, needed, "the export", remedy)
