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
from ...geometry.grids import Array, unmask
from ...images.formats import open_image
from ...images.headers import read_geometry
from ...images.nifti import frame_of
from ...notices import Code, Notice, about
from ...options.stages import FirstLevelOptions, HeaderOptions, Xform
from ...preprocess import quality
from ...preprocess.design import Weights
from ...preprocess.glm import fit_series, fit_tasks, series_bytes
from ...preprocess.lateness import FITTED, Delays
from ...preprocess.quality import Model
from ...preprocess.shapes import Shapes, shapes_of, tasks_of
from ...records.quality import Event, RunRecord, RunTraces
from ...records.store import save
from ...resources import require_memory, usable_cpus
from .recording import Recording, read_recording
from .task_checks import examine

#: The reasons to leave a run out. Of several, the first is likeliest to cause the others.
FAILURES = Code.RESTLESS, Code.TASK_MOTION, Code.TIMING_OFF, Code.TASK_STOPPED, Code.DESIGN_FAILED
#: Transients are fitted if they leave so many degrees of freedom.
_LEAST_FREEDOM = 10


@dataclass(frozen=True)
class Modelled:
    """One contrast's z map, its noise maps, the run's `RunRecord`, and its warnings."""

    zmap: Path
    noise_map: Path
    quality: Path
    notices: list[Notice]


def _model(run: RunDesign, weights: Weights, recording: Recording) -> Model:
    design = run.design
    rows = recording.rows
    task = run.design.task.shape[1]
    own = design.matrix(run.cosines(weights))[rows]
    matrix = np.c_[own, recording.confounds(own[:, task:])]
    if np.isinf(design.variance(weights, matrix)):  # All of a condition may lie in outliers.
        matrix = np.c_[own, recording.confounds(own[:, task:], with_spikes=False)]
    if len(matrix) - np.linalg.matrix_rank(matrix) < 5:
        raise DataError.at(
            recording.path,
            f"{len(matrix)} volumes are too few for {matrix.shape[1]} regressors; use "
            "fewer --confounds or a lower --high-pass.",
        )
    vector = design.vector(weights, matrix.shape[1])
    conditions = list(design.columns.values())
    return Model(matrix, task, conditions, vector, run.boxcar(weights)[rows], own[:, task:])


@dataclass(frozen=True)
class _Fitted:
    """A contrast's z (voxels,) and those of made-up designs (b, voxels)."""

    scores: Array
    nulls: Array
    record: RunRecord
    notices: list[Notice]


class _Fitter:
    """Fits contrasts in the part of a run that its examination leaves."""

    def __init__(self, given: RunDesign, whole: Recording) -> None:
        self._given = given
        self._whole = whole
        self.exam = examine(given, whole)
        self._used = used = whole.only(self.exam.used)
        self._cubes, self._points = quality.in_blocks(used.series, used.mean.points)
        self._coverage = quality.coverage(used.mean)

    def _record(self, model: Model, weights: Weights) -> RunRecord:
        whole = self._whole
        used = self._used
        exam = self.exam
        checks = quality.RunQuality(
            run_stem(used.path),
            *quality.motion_checks(used.motion, used.displacement, model),
            quality.snr_check(used.series, model),
            quality.halves_check(self._cubes, model, exam.blocks),
            timing=exam.timing,
            blocks=exam.blocks,
        )
        times = self._given.design.times[whole.rows]
        boxcar = self._given.boxcar(weights)[whole.rows]
        timeline = self._given.design.events
        columns = timeline.conditions, timeline.onsets, timeline.durations
        events = list(map(Event, *(column.tolist() for column in columns)))
        traces = RunTraces(checks, times, boxcar, whole.motion, self._coverage, exam.used, events)
        cleaned = quality.cleaned(self._cubes, model).astype(np.float16)
        return RunRecord(traces, self._points, cleaned, model.matrix[:, : model.task])

    def _delays(self, run: RunDesign, models: Sequence[Model]) -> Sequence[Delays | None]:
        """What finds and fits late tissue, for each of some models with one matrix."""
        used = self._used
        exam = self.exam
        conditions = len(run.active.columns)
        if exam.fits is None:
            return [None] * len(models)
        tasks = [run.design.delayed(seconds).task[used.rows] for seconds in (0, *FITTED)]
        nuisance = models[0].matrix[:, models[0].task :]
        vectors = np.array([model.contrast[: model.task] for model in models])
        scores, fits = fit_tasks(used.series, tasks, nuisance, vectors, run.options.noise_model)
        gains = list(map(used.mean.filled, fits[1:] - fits[0]))
        maps = (list(map(used.mean.filled, own[1:])) for own in scores)
        return [Delays(exam.sketch.sites, exam.fits, conditions, own, gains) for own in maps]

    def _shapes(self, run: RunDesign, models: Sequence[Model]) -> Sequence[Shapes | None]:
        """The same for the shape of the response."""
        used = self._used
        nuisance = models[0].matrix[:, models[0].task :]
        _, *tasks = tasks_of(run.design)[:, used.rows]
        volumes, columns = tasks[0].shape
        if self.exam.fits is None or volumes < columns + nuisance.shape[1] + _LEAST_FREEDOM:
            return [None] * len(models)
        vectors = np.zeros((len(models), columns))
        vectors[:, : models[0].task] = [model.contrast[: model.task] for model in models]
        scores = fit_tasks(used.series, tasks, nuisance, vectors, run.options.noise_model)[0]
        maps = [list(map(used.mean.filled, own)) for own in scores]
        return shapes_of(run.design, used.rows, self.exam.sketch, nuisance, vectors, maps)

    def fit(self, contrasts: Mapping[str, Weights]) -> Iterator[tuple[str, _Fitted]]:
        """Each contrast by its label. Those with the same matrix share one fit."""
        runs = {
            k: self._given.for_contrast(w).delayed(self.exam.delay) for k, w in contrasts.items()
        }
        models = {label: _model(run, contrasts[label], self._used) for label, run in runs.items()}
        remarks = {k: runs[k].check(contrasts[k], model.matrix) for k, model in models.items()}
        alike: dict[bytes, list[str]] = {}
        for label, model in models.items():
            alike.setdefault(model.matrix.tobytes(), []).append(label)
        for labels in alike.values():
            own = [models[label] for label in labels]
            run = runs[labels[0]]
            design = own[0].matrix, [model.contrast for model in own], run.design.repetition
            fitted = fit_series(self._used.series, *design, run.options.noise_model)
            timed = self._delays(run, own), self._shapes(run, own)
            for label, z, nulls, delays, shapes in zip(labels, *fitted, *timed, strict=True):
                record = self._record(models[label], contrasts[label])
                found = self.exam.notices + remarks[label] + record.traces.quality.notices
                failure = next((c for c in FAILURES if any(n.code is c for n in found)), None)
                record = replace(record, failure=failure, delays=delays, shapes=shapes)
                yield label, _Fitted(z, nulls, record, found)


def _fit_all(
    given: RunDesign, whole: Recording, contrasts: Mapping[str, Weights]
) -> dict[str, _Fitted]:
    """A contrast that needs the part of a run that failed gets the whole, with its warning."""
    fitter = _Fitter(given, whole)
    needy = {label: own for label, own in contrasts.items() if fitter.exam.lost & set(own)}
    fitted = dict(
        fitter.fit({label: own for label, own in contrasts.items() if label not in needy})
    )
    if needy:
        keeping = replace(given, options=replace(given.options, keep_failed=True))
        fitted.update(_Fitter(keeping, whole).fit(needy))
    return fitted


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
) -> list[Modelled]:
    """Model each contrast (weights by condition), in the volumes that can be used."""
    image = open_image(bold_file, series=True)
    stem = run_stem(bold_file)
    frame = frame_of(image, read_geometry(image, xform))[0]
    require_memory(series_bytes(image.shape), mem_gb, f"Modelling {Path(bold_file).name}")
    with warnings.catch_warnings(), threadpool_limits(usable_cpus(threads)):
        warnings.simplefilter("ignore")  # nilearn's concern the design's rank, which is checked.
        given = read_design(bold_file, len(image.blocks), events_file, sidecars, options)
        whole, notices = read_recording(image, mask_file, confounds_file, options.confounds, xform)
        fitted = _fit_all(given, whole, contrasts)
        mask = whole.mean.mask

    def written(label: str) -> Modelled:
        own = fitted[label]
        start = f"{out_dir}/{stem}_contrast-{label}"
        z = frame.inward(unmask(own.scores, mask))
        noise = frame.inward(np.stack([unmask(each, mask) for each in own.nulls], axis=3))
        return Modelled(
            frame.write(Path(f"{start}_stat-z_statmap.nii.gz"), z, "dualres first-level z"),
            frame.write(Path(f"{start}_noise.nii.gz"), noise, "dualres z of made-up designs"),
            save(f"{start}_run.npz", own.record),
            [replace(each, run=stem) for each in about(notices + own.notices, whole.path.name)],
        )

    return list(map(written, contrasts))
