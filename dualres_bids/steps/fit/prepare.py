"""Read the maps, put them in one space, average repeated runs, and check them."""

from collections.abc import Sequence
from dataclasses import replace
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
    voxel_edges,
    voxel_volume,
)
from ...geometry.placement import Placement
from ...images.apply_transforms import ReadRun, RunMap, place_runs
from ...images.masks import read_mask
from ...images.statmaps import read_noise_maps, read_zmap
from ...model.checks.inputs import input_faults, noise_faults
from ...model.checks.pairs import check_pairs, check_repeats
from ...model.checks.signal import (
    combined_score,
    signal_notices,
    signal_strength,
    standardise_score,
)
from ...model.repeats import Average, average
from ...notices import Code, Notice, about
from ...options.stages import PrepareOptions
from ...records.inputs import FineHeader, ImageInfo, MovedBy, Prepared
from ...records.store import save
from ...resources import workers_for
from .. import Results
from .expected_region import expected_region, unplaced_notice
from .failed_runs import RunChoice
from .late_and_transient import refit_late_and_transient
from .stacks import aligned, runs_in, stacks_of

#: A z map with fewer voxels in its mask is refused.
_FEWEST_VOXELS = 20
#: A map is not on the z scale unless its largest absolute value is above this.
_LEAST_PEAK = 1e-4
#: Nor is it unless that value is below this.
_MOST_PEAK = 1e6


def _about_run(run: ReadRun, notices: Sequence[Notice]) -> list[Notice]:
    return about(notices, run.image.path.name, run_stem(run.image.path))


def _read_run(source: RunMap, xform: str) -> ReadRun:
    """Read a z map with its mask and its noise maps, and refuse one that cannot be a z map."""
    image = read_zmap(source.path, xform, source.dof)
    volume = image.volume
    brain = image.volume.mask
    if source.mask:
        brain = read_mask(source.mask, image.geometry, image.frame, source.path)
        volume = volume.within(brain)
    values = volume.values
    if len(values) < _FEWEST_VOXELS or values.min() == values.max():
        raise DataError.at(
            source.path,
            f"only {len(values)} voxels with {len(np.unique(values))} distinct "
            f"values{' lie in its mask' if source.mask else ''}; give a z map with at least "
            f"{_FEWEST_VOXELS} varying voxels.",
        )
    peak = np.abs(values).max()
    if not _LEAST_PEAK < peak < _MOST_PEAK:
        raise DataError.at(
            source.path,
            f"its largest value is {peak:.3g}, far from the z scale; give a z "
            "map, with zero or NaN where there is no data.",
        )
    nulls = read_noise_maps(source.noise_map, image, volume.mask) if source.noise_map else None
    placement = Placement(header_doubt=image.geometry.doubt)
    return ReadRun(source, image, volume, brain, nulls, placement)


def _without_faulty_noise(run: ReadRun, notices: list[Notice]) -> ReadRun:
    """The run without its noise maps if they do not suit it. The reason is added to ``notices``."""
    if run.nulls is None:
        return run
    noise_name = Path(str(run.source.noise_map)).name
    faults = noise_faults(run.volume.cropped(), run.nulls, run.image.path.name, noise_name)
    notices += _about_run(run, faults)
    return replace(run, nulls=None) if faults else run


def _input_notices(runs: Sequence[ReadRun]) -> list[Notice]:
    """The warnings about each run's z map by itself."""
    notices = []
    for run in runs:
        notices += _about_run(run, input_faults(run.volume, run.image.path.name, run.nulls))
    return notices


def _with_holes_filled(mask: Array) -> Array:
    """``mask`` with its enclosed holes; in a single slice, those enclosed within the slice."""
    box = bounding_box(mask)
    outside = np.pad(~mask[box].squeeze(), 1, constant_values=True)
    labels = ndimage.label(outside)[0]
    not_outside = labels != labels.flat[0]  # The corner of the padding is outside.
    unpadded = (slice(1, -1),) * labels.ndim
    filled = mask.copy()
    filled[box] = not_outside[unpadded].reshape(mask[box].shape)
    return filled


def _image_info(stack: list[ReadRun], image: Average, fine: Volume) -> ImageInfo:
    volume = image.volume
    return ImageInfo(
        files=[run.image.path.name for run in stack],
        voxel_size=voxel_edges(stack[0].image.geometry.affine).round(3).tolist(),
        voxels=int(np.count_nonzero(volume.mask)),
        coarser=voxel_volume(volume.affine) > COARSER * voxel_volume(fine.affine),
        measured_noise=image.noise_source,
    )


def _placements(
    runs: Sequence[ReadRun], doubt_from_pairs: str, fault: str, checked: bool
) -> list[Placement]:
    """Each run's placement. A doubt about one run's orientation is a doubt about all."""
    header_doubts = (run.image.geometry.doubt for run in runs)
    doubt = next(filter(None, header_doubts), doubt_from_pairs)
    return [
        replace(run.placement, orientation_doubt=doubt, fault=fault, checked=checked)
        for run in runs
    ]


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
    run_notices = list(notices)
    task_function = function_of(function) if function else None
    with workers_for(threads) as workers:
        # Read the runs, and put them in one space.
        runs = list(workers.map(lambda source: _read_run(source, xform), sources))
        placed = place_runs(runs, options)
        run_notices += placed.notices
        runs = [_without_faulty_noise(run, run_notices) for run in placed.runs]

        region = None
        by_anatomy = False
        if task_function and not (placed.fault or runs[0].placement.header_doubt):
            region, by_anatomy = expected_region(
                task_function, runs[0].volume, space or placed.space, labelled_file
            )
        if task_function and not region:
            run_notices.append(unplaced_notice(task_function))

        # Choose the runs, and average each stack of repeats into one image.
        choice = RunChoice(sources, leave_out)
        stacks = choice.without_faulty(stacks_of(runs))
        if options.align:
            stacks = aligned(stacks, xform, run_notices)
        stacks = choice.without_silent(stacks, region)
        responses = refit_late_and_transient(stacks, choice.record_of, region)
        stacks = responses.stacks
        first, *others = runs_in(stacks)
        runs = [first, *sorted(others, key=choice.number_of)]
        averages = [average([(run.volume, run.nulls) for run in stack]) for stack in stacks]
        volumes = [image.volume for image in averages]
        fine = volumes[0]

        # Check the images against each other, and meanwhile each run by itself.
        def check_runs_and_find_field() -> tuple[list[Notice], Array]:
            input_notices = _input_notices(runs)
            if options.fill_holes:
                return input_notices, _with_holes_filled(fine.mask | first.brain)
            return input_notices, fine.mask

        file_names = [stack[0].image.path.name for stack in stacks]
        counts = [len(stack) for stack in stacks]
        were_moved = placed.transformed or options.align
        have_references = all(run.source.reference for run in runs)
        are_registered = were_moved and not placed.fault and have_references
        pairs, run_checks = workers.both(
            lambda: check_pairs(volumes, file_names, counts, region, are_registered),
            check_runs_and_find_field,
        )
        input_notices, field = run_checks
        repeats = [[(run.image.path.name, run.volume) for run in stack] for stack in stacks]
        check_repeats(pairs, repeats)

    if omask:
        field = field | read_mask(omask, first.image.geometry, first.image.frame, first.source.path)
    for run in runs:
        run_notices += _about_run(run, run.image.notices)
    run_notices = choice.revised_notices(run_notices)
    all_notices = (
        signal_notices(pairs.signal_strength) + pairs.notices + input_notices + run_notices
    )
    is_unchecked = any(notice.code is Code.PLACEMENT_UNCHECKED for notice in run_notices)
    checked = options.check_placement and not is_unchecked
    points = apply_affine(fine.affine, np.argwhere(field))
    late, shape = responses.at(points)
    expected = None
    if task_function and region:
        expected = Expected.of(task_function, region, points, fine, by_anatomy)
    prepared = Prepared(
        volumes=[fine, *(volume.cropped() for volume in volumes[1:])],
        images=[
            _image_info(stack, image, fine) for stack, image in zip(stacks, averages, strict=True)
        ],
        field=field,
        header=FineHeader(first.image.frame, list(first.image.geometry.forms.values()), xform),
        placements=_placements(runs, pairs.doubt, placed.fault, checked),
        moved_by=MovedBy(placed.transformed, options.align),
        alignment=pairs.records,
        notices=list(dict.fromkeys(all_notices)),
        signal_strength=pairs.signal_strength,
        strength_anywhere=signal_strength(pairs.runs) if region else None,
        nulls=[image.nulls for image in averages],
        space=placed.space,
        check_placement=options.check_placement,
        repeats=[image.repeats for image in averages],
        numbers=list(map(choice.number_of, runs)),
        left_out=choice.left_out,
        late=late,
        shape=shape,
        score=standardise_score(combined_score(pairs.runs, points)[0]).astype(np.float16),
        function=task_function,
        expected=expected,
    )
    return {"data": save(out_dir / "data.npz", prepared), "notices": prepared.notices}
