"""Read the maps, put them in one space, average repeated runs, and check them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from ...clinical.expected import Expected
from ...clinical.functions import function_of
from ...datasets.layout.paths import run_stem
from ...errors import DataError
from ...files import PathLike
from ...geometry.grids import (
    COARSER,
    Array,
    Volume,
    apply_affine,
    bounding_box,
    same_grid,
    voxel_edges,
    voxel_volume,
)
from ...geometry.placement import Placement, Rigid
from ...geometry.register_alike import register
from ...geometry.rigid import displacement
from ...images.apply_transforms import ReadRun, RunMap, place_runs
from ...images.masks import read_mask
from ...images.nifti import read_image
from ...images.statmaps import read_noise_maps, read_zmap
from ...model.checks.inputs import input_faults, noise_faults
from ...model.checks.pairs import check_pairs, check_repeats, motion_from_maps
from ...model.checks.signal import combined_score, signal_notices, signal_strength, standing_of
from ...model.repeats import Average, average
from ...notices import Code, Notice, about
from ...options.stages import PrepareOptions
from ...records.inputs import FineHeader, ImageInfo, MovedBy, Prepared
from ...records.store import save
from ...resources import workers_for
from .. import Results
from .expected_region import expected_region, unplaced_notice
from .failed_runs import RunChoice
from .late_and_transient import refit

MIN_VOXELS = 20


def _named(run: ReadRun, notices: Sequence[Notice]) -> list[Notice]:
    return about(notices, run.image.path.name, run_stem(run.image.path))


def _read(source: RunMap, xform: str) -> ReadRun:
    image = read_zmap(source.path, xform, source.dof)
    volume = image.volume
    brain = image.volume.mask
    if source.mask:
        brain = read_mask(source.mask, image.geometry, image.frame, source.path)
        volume = volume.within(brain)
    values = volume.values
    if len(values) < MIN_VOXELS or values.min() == values.max():
        raise DataError.at(
            source.path,
            f"only {len(values)} voxels with {len(np.unique(values))} distinct "
            f"values{' lie in its mask' if source.mask else ''}; give a z map with at least "
            f"{MIN_VOXELS} varying voxels.",
        )
    if not 1e-4 < np.abs(values).max() < 1e6:
        raise DataError.at(
            source.path,
            f"its largest value is {np.abs(values).max():.3g}, far from the z scale; give a z "
            "map, with zero or NaN where there is no data.",
        )
    nulls = read_noise_maps(source.noise_map, image, volume.mask) if source.noise_map else None
    return ReadRun(
        source, image, volume, brain, nulls, Placement(header_doubt=image.geometry.doubt)
    )


def _without_odd_noise(run: ReadRun, notices: list[Notice]) -> ReadRun:
    if run.nulls is None:
        return run
    names = run.image.path.name, Path(str(run.source.noise_map)).name
    faults = noise_faults(run.volume.cropped(), run.nulls, *names)
    notices += _named(run, faults)
    return replace(run, nulls=None) if faults else run


def _motion(run: ReadRun, to: ReadRun, xform: str, notices: list[Notice]) -> Array:
    """Register a run to another by their reference images, or else by their maps."""
    if run.source.reference and to.source.reference:
        fixed, moving = (read_image(str(r.source.reference), xform, True).volume for r in (to, run))
        return register(fixed.moved(to.placement.matrix), moving.moved(run.placement.matrix))
    return motion_from_maps(to.volume, run.volume, run.image.path.name, notices)


def _aligned_stacks(
    stacks: list[list[ReadRun]], xform: str, notices: list[Notice]
) -> list[list[ReadRun]]:
    """Register all runs to the first. A repeat that moved by half a voxel leaves its stack."""
    first = stacks[0][0]
    still = []
    moved = []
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
        step = Rigid(motion, f"{stack[0].image.path.name} aligned to {first.image.path.name}")
        aligned.append([run.moved(run.placement.then(step)) for run in stack])
    return aligned


def _stacks(runs: list[ReadRun]) -> list[list[ReadRun]]:
    """Gather the runs of one group that share a grid."""
    stacks: list[list[ReadRun]] = []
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


def _describe(stack: list[ReadRun], image: Average, fine: Volume) -> ImageInfo:
    volume = image.volume
    return ImageInfo(
        files=[run.image.path.name for run in stack],
        voxel_size=voxel_edges(stack[0].image.geometry.affine).round(3).tolist(),
        voxels=int(np.count_nonzero(volume.mask)),
        coarser=voxel_volume(volume.affine) > COARSER * voxel_volume(fine.affine),
        measured_noise=image.noise_source,
    )


def prepare_images(
    sources: Sequence[RunMap],
    out_dir: Path,
    options: PrepareOptions,
    *,
    omask: PathLike | None = None,
    notices: Sequence[Notice] = (),
    threads: int | None = 1,
    leave_out: bool = False,
    function: str | None = None,
    space: str | None = None,
    labelled_file: PathLike | None = None,
) -> Results:
    """Write the `Prepared` images of one fit. The first source is the high-resolution run.

    ``notices`` are warnings from earlier stages, to be carried into the summary. With
    ``leave_out``, the fit does without runs that failed. The task's ``function`` is looked for in
    the maps' ``space`` if that is MNI's, or else by the labelled anatomy.
    """
    xform = options.xform
    earlier = list(notices)
    mapped = function_of(function) if function else None
    with workers_for(threads) as workers:
        runs = list(workers.map(lambda source: _read(source, xform), sources))
        placed = place_runs(runs, options)
        earlier += placed.notices
        runs = [_without_odd_noise(run, earlier) for run in placed.runs]
        region = None
        by_anatomy = False
        if mapped and not (placed.fault or runs[0].placement.header_doubt):
            common = space or placed.space
            region, by_anatomy = expected_region(mapped, runs[0].volume, common, labelled_file)
        if mapped and not region:
            earlier.append(unplaced_notice(mapped))
        choice = RunChoice(sources, leave_out)
        stacks = choice.without_faulty(_stacks(runs))
        if options.align:
            stacks = _aligned_stacks(stacks, xform, earlier)
        refitted = refit(choice.without_silent(stacks, region), choice.record_of, region)
        stacks = refitted.stacks
        runs = [run for stack in stacks for run in stack]
        runs = [first := runs[0], *sorted(runs[1:], key=choice.number_of)]
        averages = [average([(run.volume, run.nulls) for run in stack]) for stack in stacks]
        volumes = [each.volume for each in averages]
        fine = volumes[0]
        names = [stack[0].image.path.name for stack in stacks]

        def inspect() -> tuple[list[Notice], Array]:
            each = (_named(r, input_faults(r.volume, r.image.path.name, r.nulls)) for r in runs)
            faults = [fault for own in each for fault in own]
            whole = fine.mask | first.brain
            return faults, _with_holes_filled(whole) if options.fill_holes else fine.mask

        counts = [len(stack) for stack in stacks]
        by_images = placed.transformed or options.align
        are_registered = by_images and not placed.fault and all(r.source.reference for r in runs)
        findings, inspected = workers.both(
            lambda: check_pairs(volumes, names, counts, region, are_registered), inspect
        )
        check_repeats(findings, [[(r.image.path.name, r.volume) for r in s] for s in stacks])
    faults, fitted = inspected
    if omask:
        fitted = fitted | read_mask(
            omask, first.image.geometry, first.image.frame, first.source.path
        )
    earlier += [notice for run in runs for notice in _named(run, run.image.notices)]
    earlier = choice.renoticed(earlier)
    doubt = next(filter(None, (run.image.geometry.doubt for run in runs)), findings.doubt)
    unclear = signal_notices(findings.signal_strength)
    checked = options.check_placement and all(
        n.code is not Code.PLACEMENT_UNCHECKED for n in earlier
    )
    trust = partial(replace, orientation_doubt=doubt, fault=placed.fault, checked=checked)
    points = apply_affine(fine.affine, np.argwhere(fitted))
    late, shape = refitted.at(points)
    prepared = Prepared(
        volumes=[fine, *(volume.cropped() for volume in volumes[1:])],
        images=[_describe(*pair, fine) for pair in zip(stacks, averages, strict=True)],
        field=fitted,
        header=FineHeader(first.image.frame, list(first.image.geometry.forms.values()), xform),
        placements=[trust(run.placement) for run in runs],
        moved_by=MovedBy(placed.transformed, options.align),
        alignment=findings.records,
        notices=list(dict.fromkeys(unclear + findings.notices + faults + earlier)),
        signal_strength=findings.signal_strength,
        strength_anywhere=signal_strength(findings.runs) if region else None,
        nulls=[each.nulls for each in averages],
        space=placed.space,
        check_placement=options.check_placement,
        repeats=[each.repeats for each in averages],
        numbers=list(map(choice.number_of, runs)),
        left_out=choice.left_out,
        late=late,
        shape=shape,
        score=standing_of(combined_score(findings.runs, points)[0]).astype(np.float16),
        function=mapped,
        expected=Expected.of(mapped, region, points, fine, by_anatomy)
        if mapped and region
        else None,
    )
    return {"data": save(out_dir / "data.npz", prepared), "notices": prepared.notices}
