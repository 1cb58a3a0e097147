"""Applying the runs' transform files, and checking each against the anatomy that it leads to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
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
from .nifti import Image, read_companion
from .spaces import in_words, is_template, same_space, space_of
from .transforms import read_transform

#: After a faulty transform, the runs stay as scanned if each overlaps the first by this much.
_MIN_OVERLAP_AS_SCANNED = 0.5


def withholding(sides: bool = True) -> str:
    """The end of a warning about a wrong placement: what is withheld, and the remedy."""
    lost = "map, lesion distances and sides" if sides else "map and lesion distances"
    return (
        f"so the navigation {lost} are withheld. Check the registration; if it is right, fit "
        "again with --no-check-placement."
    )


@dataclass(frozen=True)
class RunMap:
    """The files of one run: its statistic map at ``path``, and what goes with it.

    - ``mask`` is its brain mask, and ``dof`` the degrees of freedom of a t map.
    - ``transform`` leads to the image ``target``, or without one to the first run. A run that has
      only a target lies in its space already.
    - ``reference`` is the run's image with anatomical contrast.
    - ``group`` joins runs, which are averaged where they share a grid.
    - ``noise_map`` is a series of z maps of the run's noise alone.
    - ``space`` is a BIDS label that the map's own name lacks.
    - ``run_file`` holds its `RunRecord`.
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
    """A run that was read from its ``source``.

    ``image`` is the whole z map, and ``volume`` the part within the 3D mask ``brain``, where its
    ``placement`` puts it. ``nulls`` (maps, voxels) are any maps of its noise alone.
    """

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
    """The ``runs`` in the common ``space``, which given transforms may have ``transformed``.

    ``fault`` says in words why the first wrong transform is wrong, and is empty if none is.
    """

    runs: list[ReadRun]
    space: str | None
    transformed: bool
    fault: str = ""
    notices: list[Notice] = field(default_factory=list)


def _space_before_transform(run: ReadRun) -> str | None:
    return run.source.space or space_of(run.image.path, run.image.geometry)


def _space_notices(runs: Sequence[ReadRun], options: PrepareOptions) -> list[Notice]:
    """Refuse to fuse a template's space with another, and warn of two spaces of the patient."""
    first = runs[0]
    notices = []
    for run in runs[1:]:
        first_space = _space_before_transform(first)
        space = _space_before_transform(run)
        if first_space is None or space is None or same_space(first_space, space):
            continue
        fact = (
            f"{first.image.path.name} is in {in_words(first_space)}, but {run.image.path.name} is "
            f"in {in_words(space)}"
        )
        if is_template(first_space) or is_template(space):
            raise DataError(
                f"{fact}; give both in one space, or if they are, put it in both names as "
                "space-LABEL."
            )
        if not (options.align or run.source.transform or first.source.transform):
            message = f"{fact}; give a transform between them, or use --align."
            notices.append(Notice(Code.SPACES_DIFFER, message, run.image.path.name))
    return notices


class _Placer:
    """Places the runs of one fit in turn, and gathers the notices and the first fault.

    Each anatomical image is read and registered only once.
    """

    def __init__(self, first: ReadRun, options: PrepareOptions) -> None:
        self._first = first
        self._options = options
        self._images: dict[Path, Image] = {}
        self._heads: dict[Path | None, Head] = {}
        self._motions_to_main: dict[Path, Array] = {}
        self.main_anatomy = Path(first.source.target) if first.source.target else None
        self.fault = ""
        self.notices: list[Notice] = []

    def _image(self, path: Path) -> Image:
        if path not in self._images:
            self._images[path] = read_companion(path, self._options.xform)
        return self._images[path]

    def _head(self, target: Path | None) -> Head:
        """What a transform is judged against: its target, or else the first run's mask."""
        if target not in self._heads:
            fine = self._first.volume
            if target:
                self._heads[target] = Head(self._image(target).volume)
            else:
                self._heads[target] = Head(fine.filled(np.ones_like(fine.values)))
        return self._heads[target]

    def _best_reading(
        self, run: ReadRun, onto: Path, head: Head, readings: dict[str, Array]
    ) -> tuple[Array, str]:
        """The reading (4, 4) of a run's transform that suits the image ``onto``, and any fault."""
        reference = None
        if run.source.reference:
            reference = read_companion(run.source.reference, self._options.xform).volume
        brain = run.volume
        name = Path(str(run.source.transform)).name
        verdict = head.judge(brain, reference, list(readings.values()), not lacks_brain_mask(brain))
        form, motion = list(readings.items())[verdict.choice]
        is_ambiguous = len(readings) > 1
        if verdict.error:
            return motion, (
                f"{name} puts {run.image.path.name} about {verdict.error:.0f} mm from where "
                f"{onto.name} has the brain"
            )
        if is_ambiguous and not verdict.checked:
            return motion, (
                f"{name} may be FLIRT's or a world matrix, which takes a brain mask or "
                "--transform-format to tell"
            )
        if is_ambiguous and form != "flirt":
            message = (
                f"As a FLIRT matrix, {name} does not lead to {onto.name}, so it was read as "
                f"{form}, which does; confirm that with --transform-format {form}."
            )
            self.notices.append(Notice(Code.TRANSFORM_GUESSED, message, name))
        return motion, ""

    def _given_motion(self, run: ReadRun, transform: PathLike, target: Path | None) -> Array:
        """The motion (4, 4) in a run's transform file, checked where that is possible."""
        options = self._options
        onto = target
        if not target and not self._first.source.transform:
            onto = self._first.image.path
        grid = peek(onto, options.xform) if onto else None
        readings = read_transform(transform, run.image.geometry, grid, options.transform_format)
        # Between two runs only the reading is in question: their signal checks the result.
        needs_check = target or len(readings) > 1
        if not (onto and options.check_placement and needs_check):
            return next(iter(readings.values()))
        motion, fault = self._best_reading(run, onto, self._head(target), readings)
        if target:
            self.fault = self.fault or fault
        return motion

    def _register_anatomies(self, main: Image, other: Image) -> Array:
        """The motion (4, 4) from another anatomical image to the first run's."""
        motion = register_anatomies(main.volume, other.volume)
        fact = f"runs are registered to different anatomical images, {main.path} and {other.path}"
        if motion is None:
            self.fault = self.fault or f"the {fact}, which do not match"
            return np.eye(4)
        if not np.array_equal(motion, np.eye(4)):
            moved_mm = displacement(other.volume, motion)
            message = (
                f"The {fact}. The second was registered to the first, and moved by "
                f"{moved_mm:.1f} mm; check that no surgery lies between them."
            )
            self.notices.append(Notice(Code.SPACES_DIFFER, message, other.path.name))
        return motion

    def place(self, run: ReadRun) -> ReadRun:
        """Move a run by its transform, and on from its anatomical image to the first run's."""
        placement = run.placement
        target = Path(run.source.target) if run.source.target else None
        if transform := run.source.transform:
            # A transform ties the voxels to the anatomy, whatever the header says.
            motion = self._given_motion(run, transform, target)
            placement = Placement([Rigid(motion, Path(transform).name)])
        main = self.main_anatomy
        if main and target and target != main:
            if target not in self._motions_to_main:
                to_main = self._register_anatomies(self._image(main), self._image(target))
                self._motions_to_main[target] = to_main
            source = f"{target.name} registered to {main.name}"
            placement = placement.then(Rigid(self._motions_to_main[target], source))
        return run.moved(placement)


def place_runs(runs: Sequence[ReadRun], options: PrepareOptions) -> PlacedRuns:
    """Put the runs in one space.

    If a transform is wrong, they stay where they were scanned, provided that they overlap there.
    """
    first = runs[0]
    scanned_space = _space_before_transform(first)
    space_notices = _space_notices(runs, options)
    placer = _Placer(first, options)
    moved = [placer.place(run) for run in runs]
    space = scanned_space
    if first.source.transform:
        anatomy = placer.main_anatomy
        space = space_of(anatomy, peek(anatomy)) if anatomy else None
    transformed = any(run.source.transform for run in runs)
    placed = PlacedRuns(moved, space, transformed, notices=[*space_notices, *placer.notices])
    if not placer.fault:
        return placed

    message = f"The placement is in doubt: {placer.fault}, {withholding()}"
    if all(overlap(first.volume, run.volume) >= _MIN_OVERLAP_AS_SCANNED for run in runs[1:]):
        placed = PlacedRuns(list(runs), scanned_space, transformed=False, notices=space_notices)
        message += " No transform was used."
    notices = [Notice(Code.MISPLACED, message), *placed.notices]
    return replace(placed, fault=placer.fault, notices=notices)
