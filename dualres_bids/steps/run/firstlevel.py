"""Fit an unsmoothed first-level model to one preprocessed BOLD run."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ...datasets.design.designs import RunDesign, read_design
from ...datasets.layout.paths import run_stem
from ...errors import DataError
from ...files import PathLike
from ...geometry.grids import Array, Volume, unmask
from ...images.formats import open_image
from ...images.headers import read_geometry
from ...images.nifti import frame_of
from ...notices import Code, Notice, about
from ...options.stages import FirstLevelOptions, HeaderOptions, Xform
from ...preprocess import quality
from ...preprocess.design import Weights
from ...preprocess.glm import fit_series, fit_tasks, series_bytes
from ...preprocess.lateness import FITTED_DELAYS, Delays
from ...preprocess.quality import Model
from ...preprocess.shapes import Shapes, shapes_of, tasks_of
from ...records.quality import Event, RunRecord, RunTraces
from ...records.store import save
from ...resources import require_memory, usable_cpus
from .bold_series import BoldSeries, read_bold_series
from .task_checks import check_task

#: The reasons to leave a run out. Of several, the first is likeliest to cause the others.
_FAILURES = Code.RESTLESS, Code.TASK_MOTION, Code.TIMING_OFF, Code.TASK_STOPPED, Code.DESIGN_FAILED
#: A model that leaves fewer degrees of freedom is refused.
_LEAST_DOF = 5
#: Transients are fitted only if they leave this many degrees of freedom.
_LEAST_DOF_WITH_TRANSIENTS = 10


@dataclass(frozen=True)
class ContrastFiles:
    """One contrast's z map, its noise maps, its `RunRecord` as ``run_file``, and its warnings."""

    zmap: Path
    noise_map: Path
    run_file: Path
    notices: list[Notice]


@dataclass(frozen=True)
class _ContrastFit:
    """A contrast's ``z`` (voxels,), and the z of made-up designs as ``nulls`` (b, voxels)."""

    z: Array
    nulls: Array
    record: RunRecord
    notices: list[Notice]


def _model(run: RunDesign, weights: Weights, bold: BoldSeries) -> Model:
    """A contrast's model, whose columns are the task, the drifts and the confounds."""
    design = run.design
    task_columns = design.task.shape[1]
    task_and_drifts = design.matrix(run.cosines(weights))[bold.rows]
    drifts = task_and_drifts[:, task_columns:]
    matrix = np.c_[task_and_drifts, bold.confounds(drifts)]
    if np.isinf(design.variance(weights, matrix)):  # All of a condition may lie in outliers.
        matrix = np.c_[task_and_drifts, bold.confounds(drifts, with_spikes=False)]
    if len(matrix) - np.linalg.matrix_rank(matrix) < _LEAST_DOF:
        raise DataError.at(
            bold.path,
            f"{len(matrix)} volumes are too few for {matrix.shape[1]} regressors; use "
            "fewer --confounds or a lower --high-pass.",
        )
    contrast = design.vector(weights, matrix.shape[1])
    conditions = list(design.columns.values())
    boxcar = run.boxcar(weights)[bold.rows]
    return Model(matrix, task_columns, conditions, contrast, boxcar, drifts)


def _failure_among(notices: Sequence[Notice]) -> Code | None:
    """The reason that these warnings give to leave their run out, if any."""
    codes = [notice.code for notice in notices]
    return next((code for code in _FAILURES if code in codes), None)


class _Fitter:
    """Runs a run's task ``checks``, and fits contrasts in the volumes that those leave."""

    def __init__(self, run: RunDesign, bold: BoldSeries) -> None:
        self._run = run
        self._whole = bold
        self.checks = check_task(run, bold)
        self._used = bold.only(self.checks.used)
        self._cubes, self._points = quality.in_cubes(self._used.series, self._used.mean.points)
        self._coverage = quality.coverage(self._used.mean)

    def _record(self, model: Model, weights: Weights) -> RunRecord:
        """The run's quality and its time courses, under one contrast's model."""
        whole = self._whole
        used = self._used
        checks = self.checks
        run_quality = quality.RunQuality(
            run_stem(used.path),
            *quality.motion_checks(used.motion, used.framewise_mm, model),
            quality.snr_check(used.series, model),
            quality.halves_check(self._cubes, model, checks.blocks),
            timing=checks.timing,
            blocks=checks.blocks,
        )
        times = self._run.design.times[whole.rows]
        boxcar = self._run.boxcar(weights)[whole.rows]
        timeline = self._run.design.events
        columns = timeline.conditions, timeline.onsets, timeline.durations
        events = list(map(Event, *(column.tolist() for column in columns)))
        traces = RunTraces(
            run_quality, times, boxcar, whole.motion, self._coverage, checks.used, events
        )
        cleaned = quality.cleaned(self._cubes, model).astype(np.float16)
        return RunRecord(traces, self._points, cleaned, model.matrix[:, : model.task])

    def _volumes(self, rows: Array) -> list[Volume]:
        """Each of the ``rows`` (k, voxels) as a volume on the run's grid."""
        return list(map(self._used.mean.filled, rows))

    def _delays(self, run: RunDesign, models: Sequence[Model]) -> Sequence[Delays | None]:
        """The fits with delayed responses, for each of some ``models`` that share a matrix."""
        used = self._used
        checks = self.checks
        conditions = len(run.active.columns)
        if checks.delay_fits is None:
            return [None] * len(models)
        tasks = [run.design.delayed(seconds).task[used.rows] for seconds in (0, *FITTED_DELAYS)]
        nuisance = models[0].matrix[:, models[0].task :]
        contrasts = np.array([model.contrast[: model.task] for model in models])
        scores, fits = fit_tasks(used.series, tasks, nuisance, contrasts, run.options.noise_model)
        gains = self._volumes(fits[1:] - fits[0])
        return [
            Delays(checks.sketch.sites, checks.delay_fits, conditions, self._volumes(z[1:]), gains)
            for z in scores
        ]

    def _shapes(self, run: RunDesign, models: Sequence[Model]) -> Sequence[Shapes | None]:
        """The fits with transients, for each of some ``models`` that share a matrix."""
        used = self._used
        nuisance = models[0].matrix[:, models[0].task :]
        _, *tasks = tasks_of(run.design)[:, used.rows]
        volumes, columns = tasks[0].shape
        dof = volumes - columns - nuisance.shape[1]
        if self.checks.delay_fits is None or dof < _LEAST_DOF_WITH_TRANSIENTS:
            return [None] * len(models)
        contrasts = np.zeros((len(models), columns))
        contrasts[:, : models[0].task] = [model.contrast[: model.task] for model in models]
        scores = fit_tasks(used.series, tasks, nuisance, contrasts, run.options.noise_model)[0]
        maps = [self._volumes(z) for z in scores]
        return shapes_of(run.design, used.rows, self.checks.sketch, nuisance, contrasts, maps)

    def fit(self, contrasts: Mapping[str, Weights]) -> Iterator[tuple[str, _ContrastFit]]:
        """Yield each contrast's label and fit. Those with the same matrix are fitted together."""
        runs = {
            label: self._run.for_contrast(weights).delayed(self.checks.delay)
            for label, weights in contrasts.items()
        }
        models = {label: _model(run, contrasts[label], self._used) for label, run in runs.items()}
        design_notices = {
            label: runs[label].check(contrasts[label], model.matrix)
            for label, model in models.items()
        }
        labels_by_matrix: dict[bytes, list[str]] = {}
        for label, model in models.items():
            labels_by_matrix.setdefault(model.matrix.tobytes(), []).append(label)
        for labels in labels_by_matrix.values():
            group = [models[label] for label in labels]
            run = runs[labels[0]]
            scores, nulls = fit_series(
                self._used.series,
                group[0].matrix,
                [model.contrast for model in group],
                run.design.repetition,
                run.options.noise_model,
            )
            delays = self._delays(run, group)
            shapes = self._shapes(run, group)
            for k, label in enumerate(labels):
                record = self._record(models[label], contrasts[label])
                quality_notices = record.traces.quality.notices
                notices = self.checks.notices + design_notices[label] + quality_notices
                failure = _failure_among(notices)
                record = replace(record, failure=failure, delays=delays[k], shapes=shapes[k])
                yield label, _ContrastFit(scores[k], nulls[k], record, notices)


def _fit_contrasts(
    run: RunDesign, bold: BoldSeries, contrasts: Mapping[str, Weights]
) -> dict[str, _ContrastFit]:
    """Each contrast's fit, by its label.

    A contrast that needs a condition from the part of the run that failed is fitted to the whole
    run, with the warning about that part.
    """
    fitter = _Fitter(run, bold)
    in_part = {}
    in_whole = {}
    for label, weights in contrasts.items():
        if fitter.checks.lost_conditions & set(weights):
            in_whole[label] = weights
        else:
            in_part[label] = weights
    fits = dict(fitter.fit(in_part))
    if in_whole:
        keeping_failed = replace(run, options=replace(run.options, keep_failed=True))
        fits.update(_Fitter(keeping_failed, bold).fit(in_whole))
    return fits


def fit_first_level(
    bold_file: PathLike,
    events_file: PathLike,
    sidecars: Sequence[PathLike],
    contrasts: Mapping[str, Mapping[str, float]],
    out_dir: PathLike,
    options: FirstLevelOptions,
    *,
    mask_file: PathLike | None = None,
    confounds_file: PathLike | None = None,
    xform: Xform = HeaderOptions.xform,
    threads: int | None = 1,
    mem_gb: float | None = None,
) -> list[ContrastFiles]:
    """Model each contrast (weights by condition), in the volumes that can be used."""
    image = open_image(bold_file, series=True)
    stem = run_stem(bold_file)
    frame = frame_of(image, read_geometry(image, xform))[0]
    require_memory(series_bytes(image.shape), mem_gb, f"Modelling {Path(bold_file).name}")
    with warnings.catch_warnings(), threadpool_limits(usable_cpus(threads)):
        warnings.simplefilter("ignore")  # nilearn's concern the design's rank, which is checked.
        run = read_design(bold_file, len(image.blocks), events_file, sidecars, options)
        bold, notices = read_bold_series(image, mask_file, confounds_file, options.confounds, xform)
        fits = _fit_contrasts(run, bold, contrasts)
        mask = bold.mean.mask

    def write(label: str) -> ContrastFiles:
        fit = fits[label]
        prefix = f"{out_dir}/{stem}_contrast-{label}"
        z = frame.from_file_order(unmask(fit.z, mask))
        noise = frame.from_file_order(np.stack([unmask(null, mask) for null in fit.nulls], axis=3))
        all_notices = about(notices + fit.notices, bold.path.name)
        return ContrastFiles(
            frame.write(Path(f"{prefix}_stat-z_statmap.nii.gz"), z, "dualres first-level z"),
            frame.write(Path(f"{prefix}_noise.nii.gz"), noise, "dualres z of made-up designs"),
            save(f"{prefix}_run.npz", fit.record),
            [replace(notice, run=stem) for notice in all_notices],
        )

    return list(map(write, contrasts))
