"""Where their transforms put the runs, checked against the anatomy that they lead to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import numpy as np

from ..errors import DataError
from ..files import PathLike
from ..geometry.grids import Array, Volume
from ..geometry.inside_head import Head
from ..geometry.placement import Placement, Rigid
from ..geometry.register_alike import register_anatomies
from ..geometry.rigid import displacement
from ..geometry.shared_signal import overlap
from ..model.checks.inputs import lacks_brain_mask
from ..notices import Code, Notice
from ..options.stages import PrepareOptions
from .headers import peek
from .nifti import Image, read_beside
from .spaces import in_words, is_template, same_space, space_of
from .transforms import read_transform


def withholding(sides: bool = True) -> str:
    """What follows from a wrong placement, and the remedy."""
    lost = "map, lesion distances and sides" if sides else "map and lesion distances"
    return (
        f"so the navigation {lost} are withheld. Check the registration; if it is right, fit "
        "again with --no-check-placement."
    )


@dataclass(frozen=True)
class RunMap:
    """One run's map and what goes with it.

    ``transform`` leads to ``target``, or without one to the first run. A run that has only a
    ``target`` lies in its space already. ``space`` is a label that the map's own name lacks.
    ``reference`` is the run's anatomical-contrast image. Runs with the same ``group`` are averaged
    where they share a grid. ``noise_map`` is a series of z maps of the run's noise alone.
    ``run_file`` is what the first-level model knows of it.
    """

    path: PathLike
    mask: PathLike | None = None
    transform: PathLike | None = None
    target: PathLike | None = None
    reference: PathLike | None = None
    dof: float | None = None
    group: str | None = None
    noise_map: PathLike | None = None
    space: str | None = None
    run_file: PathLike | None = None


@dataclass(frozen=True)
class ReadRun:
    """A run as it was read: its ``image``, of which ``volume`` is the part within its ``brain``."""

    source: RunMap
    image: Image
    volume: Volume
    brain: Array
    nulls: Array | None
    placement: Placement

    def moved(self, placement: Placement) -> "ReadRun":
        """The run with another placement, and its volume where that puts it."""
        volume = replace(self.volume, affine=placement.matrix @ self.image.volume.affine)
        return replace(self, volume=volume, placement=placement)


@dataclass
class PlacedRuns:
    """The ``runs`` in the common ``space``, and the ``fault`` of any that is wrong."""

    runs: list[ReadRun]
    space: str | None
    transformed: bool
    fault: str = ""
    notices: list[Notice] = field(default_factory=list)


def _own_space(run: ReadRun) -> str | None:
    return run.source.space or space_of(run.image.path, run.image.geometry)


def _space_notices(runs: Sequence[ReadRun], options: PrepareOptions) -> list[Notice]:
    """Refuse to fuse a template's space with another, and warn of two spaces of the patient."""
    first = runs[0]
    notices = []
    for run in runs[1:]:
        a = _own_space(first)
        b = _own_space(run)
        if a is None or b is None or same_space(a, b):
            continue
        fact = (
            f"{first.image.path.name} is in {in_words(a)}, but {run.image.path.name} is in "
            f"{in_words(b)}"
        )
        if is_template(a) or is_template(b):
            raise DataError(
                f"{fact}; give both in one space, or if they are, put it in both names as "
                "space-LABEL."
            )
        if not (options.align or run.source.transform or first.source.transform):
            message = f"{fact}; give a transform between them, or use --align."
            notices.append(Notice(Code.SPACES_DIFFER, message, run.image.path.name))
    return notices


def _judged(
    run: ReadRun, onto: Path, head: Head, readings: dict[str, Array], xform: str, placed: PlacedRuns
) -> tuple[Array, str]:
    """The reading of a run's transform that suits the image ``onto``, and any fault of it."""
    reference = read_beside(run.source.reference, xform).volume if run.source.reference else None
    brain = run.volume
    name = Path(str(run.source.transform)).name
    verdict = head.judge(brain, reference, list(readings.values()), not lacks_brain_mask(brain))
    form, motion = list(readings.items())[verdict.choice]
    if verdict.error:
        return motion, (
            f"{name} puts {run.image.path.name} about {verdict.error:.0f} mm from where "
            f"{onto.name} has the brain"
        )
    if not verdict.checked and len(readings) > 1:
        return motion, (
            f"{name} may be FLIRT's or a world matrix, which takes a brain mask or "
            "--transform-format to tell"
        )
    if len(readings) > 1 and form != "flirt":
        message = (
            f"As a FLIRT matrix, {name} does not lead to {onto.name}, so it was read as "
            f"{form}, which does; confirm that with --transform-format {form}."
        )
        placed.notices.append(Notice(Code.TRANSFORM_GUESSED, message, name))
    return motion, ""


def _linked(home: Image, other: Image, placed: PlacedRuns) -> Array:
    """The motion from another anatomical image to the first run's."""
    motion = register_anatomies(home.volume, other.volume)
    fact = f"runs are registered to different anatomical images, {home.path} and {other.path}"
    if motion is None:
        placed.fault = placed.fault or f"the {fact}, which do not match"
        return np.eye(4)
    if not np.array_equal(motion, np.eye(4)):
        message = (
            f"The {fact}. The second was registered to the first, and moved by "
            f"{displacement(other.volume, motion):.1f} mm; check that no surgery lies between them."
        )
        placed.notices.append(Notice(Code.SPACES_DIFFER, message, other.path.name))
    return motion


def place_runs(runs: Sequence[ReadRun], options: PrepareOptions) -> PlacedRuns:
    """Put the runs in one space. If a transform is wrong, they stay where they were scanned."""
    first = runs[0]
    xform = options.xform
    home = Path(first.source.target) if first.source.target else None
    as_scanned = PlacedRuns(list(runs), _own_space(first), False)
    as_scanned.notices = _space_notices(runs, options)
    placed = replace(as_scanned, runs=[], notices=list(as_scanned.notices))
    placed.transformed = any(run.source.transform for run in runs)

    @cache
    def anatomy(path: Path) -> Image:
        return read_beside(path, xform)

    @cache
    def head(path: Path | None) -> Head:
        fine = first.volume
        return Head(anatomy(path).volume if path else fine.filled(np.ones_like(fine.values)))

    @cache
    def link(home: Path, path: Path) -> Array:
        return _linked(anatomy(home), anatomy(path), placed)

    for run in runs:
        placement = run.placement
        transform = run.source.transform
        target = Path(run.source.target) if run.source.target else None
        onto = target or (None if first.source.transform else first.image.path)
        if transform:
            grid = peek(onto, xform) if onto else None
            readings = read_transform(transform, run.image.geometry, grid, options.transform_format)
            motion = next(iter(readings.values()))
            # Between two runs only the reading is in question: their signal checks the result.
            if onto and options.check_placement and (target or len(readings) > 1):
                motion, fault = _judged(run, onto, head(target), readings, xform, placed)
                placed.fault = placed.fault or (fault if target else "")
            # A transform ties the voxels to the anatomy, whatever the header says.
            placement = Placement([Rigid(motion, Path(transform).name)])
        if home and target and target != home:
            source = f"{target.name} registered to {home.name}"
            placement = placement.then(Rigid(link(home, target), source))
        placed.runs.append(run.moved(placement))
    if first.source.transform:
        placed.space = space_of(home, peek(home)) if home else None
    if not placed.fault:
        return placed
    fault = placed.fault
    volumes = [run.volume for run in runs]
    if all(overlap(volumes[0], other) >= 0.5 for other in volumes[1:]):
        placed = as_scanned
    unused = " No transform was used." if placed is as_scanned else ""
    message = f"The placement is in doubt: {fault}, {withholding()}{unused}"
    return replace(placed, fault=fault, notices=[Notice(Code.MISPLACED, message), *placed.notices])
