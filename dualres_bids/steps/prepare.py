"""Read the maps, put them in one space, average repeated runs, and check them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from ..datasets.analyses.analysis import Analysis
from ..errors import DataError
from ..files import PathLike
from ..geometry.grids import (
    COARSER,
    Array,
    Volume,
    bounding_box,
    same_grid,
    voxel_edges,
    voxel_volume,
)
from ..geometry.register_alike import register
from ..geometry.rigid import displacement
from ..images.apply_transforms import Unplaced, place_runs
from ..images.masks import read_mask
from ..images.nifti import Image, read_image
from ..images.statmaps import read_noise_maps, read_zmap
from ..model.checks.inputs import input_faults, noise_faults
from ..model.checks.pairs import check_pairs, check_repeats, motion_from_maps
from ..model.checks.signal import signal_notices
from ..model.repeats import Average, average
from ..notices import Notice
from ..options.stages import PrepareOptions
from ..records.inputs import FineHeader, ImageInfo, Placement, Prepared
from ..records.store import save
from ..resources import workers_for

MIN_VOXELS = 20


@dataclass(frozen=True)
class Source:
    """One run's map and what goes with it.

    ``transform``, ``target`` and ``space`` are as in `Unplaced`. ``reference`` is the run's
    anatomical-contrast image. Runs with the same ``group`` are averaged where they share a grid.
    ``noise_map`` is a series of z maps of the run's noise alone.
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

    def completed_by(self, analysis: Analysis) -> "Source":
        """This source with the map of an analysis, and those of its files that are not given."""
        return replace(
            self,
            path=analysis.statistic,
            dof=analysis.dof or self.dof,
            mask=self.mask or analysis.mask,
            reference=self.reference or analysis.reference,
            space=analysis.space,
        )


@dataclass(frozen=True)
class _Run:
    source: Source
    image: Image
    volume: Volume
    brain: Array
    nulls: Array | None = None

    @property
    def motion(self) -> Array:
        """From the file's millimetres to the common space."""
        return self.volume.affine @ np.linalg.inv(self.image.volume.affine)


def _read(source: Source, xform: str) -> _Run:
    image = read_zmap(source.path, xform, source.dof)
    volume, brain = image.volume, image.volume.mask
    if source.mask:
        brain = read_mask(source.mask, image.geometry, image.frame, source.path)
        volume = volume.within(brain)
    values = volume.values
    if len(values) < MIN_VOXELS or values.min() == values.max():
        raise DataError(
            f"{source.path}: only {len(values)} voxels with {len(np.unique(values))} distinct "
            f"values{' lie in its mask' if source.mask else ''}; give a z map with at least "
            f"{MIN_VOXELS} varying voxels."
        )
    if not 1e-4 < np.abs(values).max() < 1e6:
        raise DataError(
            f"{source.path}: its largest value is {np.abs(values).max():.3g}, far from the z "
            "scale; give a z map, with zero or NaN where there is no data."
        )
    nulls = read_noise_maps(source.noise_map, image, volume.mask) if source.noise_map else None
    return _Run(source, image, volume, brain, nulls)


def _unplaced(run: _Run) -> Unplaced:
    source, image = run.source, replace(run.image, volume=run.volume)
    target = Path(source.target) if source.target else None
    return Unplaced(image, source.transform, target, source.reference, source.space)


def _without_odd_noise(run: _Run, notices: list[Notice]) -> _Run:
    if run.nulls is None:
        return run
    names = run.image.path.name, Path(str(run.source.noise_map)).name
    faults = noise_faults(run.volume.cropped(), run.nulls, *names)
    notices += faults
    return replace(run, nulls=None) if faults else run


def _motion(run: _Run, to: _Run, xform: str, notices: list[Notice]) -> Array:
    """Register a run to another by their reference images, or else by their maps."""
    if run.source.reference and to.source.reference:
        fixed, moving = (
            read_image(str(each.source.reference), xform, average=True).volume.moved(each.motion)
            for each in (to, run)
        )
        return register(fixed, moving)
    return motion_from_maps(to.volume, run.volume, run.image.path.name, notices)


def _aligned_stacks(
    stacks: list[list[_Run]], xform: str, notices: list[Notice]
) -> list[list[_Run]]:
    """Register all runs to the first. A repeat that moved by half a voxel leaves its stack."""
    first, still, moved = stacks[0][0], [], []
    tolerance = voxel_edges(first.volume.affine).mean() / 2
    for head, *repeats in stacks:
        still.append([head])
        for run in repeats:
            if displacement(run.volume, _motion(run, head, xform, [])) < tolerance:
                still[-1].append(run)
            else:
                moved.append([run])
    aligned = [still[0]]
    for stack in still[1:] + moved:
        motion = _motion(stack[0], first, xform, notices)
        aligned.append([replace(run, volume=run.volume.moved(motion)) for run in stack])
    return aligned


def _stacks(runs: list[_Run]) -> list[list[_Run]]:
    """Gather the runs of one group that share a grid."""
    stacks: list[list[_Run]] = []
    for run in runs:
        grid = run.volume.mask.shape, run.volume.affine
        for stack in stacks:
            first = stack[0]
            alike = run.source.group is not None and run.source.group == first.source.group
            if alike and same_grid(*grid, first.volume.mask.shape, first.volume.affine):
                stack.append(run)
                break
        else:
            stacks.append([run])
    return stacks


def _with_holes_filled(mask: Array) -> Array:
    """``mask`` with its enclosed holes; in a single slice, those enclosed within the slice."""
    box = bounding_box(mask)
    outside = np.pad(~mask[box].squeeze(), 1, constant_values=True)
    labels = ndimage.label(outside)[0]
    filled = mask.copy()
    filled[box] = (labels != labels.flat[0])[(slice(1, -1),) * labels.ndim].reshape(mask[box].shape)
    return filled


def _describe(stack: list[_Run], image: Average, fine: Volume) -> ImageInfo:
    volume = image.volume
    return ImageInfo(
        files=[run.image.path.name for run in stack],
        voxel_size=voxel_edges(stack[0].image.geometry.affine).round(3).tolist(),
        voxels=int(np.count_nonzero(volume.mask)),
        coarser=voxel_volume(volume.affine) > COARSER * voxel_volume(fine.affine),
        measured_noise=image.noise_source,
    )


def prepare_images(
    sources: Sequence[Source],
    out_file: PathLike,
    options: PrepareOptions,
    *,
    omask: PathLike | None = None,
    notices: Sequence[Notice] = (),
    threads: int | None = 1,
) -> Path:
    """Write the `Prepared` images of one fit. The first source is the high-resolution run.

    ``notices`` are warnings from earlier stages, to be carried into the summary.
    """
    xform, earlier = options.xform, list(notices)
    with workers_for(threads) as workers:
        runs = list(workers.map(lambda source: _read(source, xform), sources))
        placed = place_runs(list(map(_unplaced, runs)), options)
        earlier += placed.notices
        runs = [
            _without_odd_noise(replace(run, volume=run.volume.moved(motion)), earlier)
            for run, motion in zip(runs, placed.motions, strict=True)
        ]
        first = runs[0]
        stacks = _stacks(runs)
        if options.align:
            stacks = _aligned_stacks(stacks, xform, earlier)
        averages = [average([(run.volume, run.nulls) for run in stack]) for stack in stacks]
        volumes = [each.volume for each in averages]
        fine = volumes[0]
        names = [stack[0].image.path.name for stack in stacks]

        def inspect() -> tuple[list[Notice], Array]:
            each = (input_faults(run.volume, run.image.path.name, run.nulls) for run in runs)
            faults = [fault for own in each for fault in own]
            whole = fine.mask | first.brain
            return faults, _with_holes_filled(whole) if options.fill_holes else fine.mask

        counts = [len(stack) for stack in stacks]
        findings, inspected = workers.both(lambda: check_pairs(volumes, names, counts), inspect)
        check_repeats(findings, [[(r.image.path.name, r.volume) for r in s] for s in stacks])
    faults, field = inspected
    if omask:
        field = field | read_mask(omask, first.image.geometry, first.image.frame, first.source.path)
    earlier += [notice for run in runs for notice in run.image.notices]
    doubts = [run.image.geometry.doubt for run in runs] + [findings.doubt]
    unclear = signal_notices(findings.signal_strength)
    motions = {id(run.source): run.motion for stack in stacks for run in stack}
    header = FineHeader(
        frame=first.image.frame,
        forms=list(first.image.geometry.forms.values()),
        xform=xform,
        motion=first.motion,
        # A transform ties the voxels to the anatomy, whatever the header says.
        doubt="" if first.source.transform and placed.transformed else first.image.geometry.doubt,
    )
    prepared = Prepared(
        volumes=[fine, *(volume.cropped() for volume in volumes[1:])],
        images=[_describe(*pair, fine) for pair in zip(stacks, averages, strict=True)],
        field=field,
        header=header,
        placement=Placement(placed.transformed, options.align),
        alignment=findings.records,
        orientation_doubt=next((doubt for doubt in doubts if doubt), ""),
        notices=list(dict.fromkeys(unclear + findings.notices + faults + earlier)),
        signal_strength=findings.signal_strength,
        nulls=[each.nulls for each in averages],
        space=placed.space,
        misplaced=placed.fault,
        check_placement=options.check_placement,
        motions=[motions[id(source)] for source in sources],
        repeats=[each.repeats for each in averages],
    )
    return save(out_file, prepared)
