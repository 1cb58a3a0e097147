"""Fit an unsmoothed first-level model to one preprocessed BOLD run."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ..datasets.design.designs import RunDesign, read_design
from ..datasets.layout.names import run_stem
from ..errors import DataError
from ..files import PathLike
from ..geometry.grids import unmask
from ..images.formats import open_image
from ..images.headers import read_geometry
from ..images.nifti import frame_of
from ..notices import Code, Notice, about
from ..options.stages import FirstLevelOptions, HeaderOptions, Xform
from ..preprocess import quality
from ..preprocess.design import Weights
from ..preprocess.glm import fit_series, fit_tasks, series_bytes
from ..preprocess.lateness import FITTED, Delays
from ..preprocess.quality import Model
from ..records.quality import RunRecord, RunTraces
from ..records.store import save
from ..resources import require_memory, usable_cpus
from .examine import Examined, examine
from .recording import Recording, read_recording

#: The reasons to leave a run out. Of several, the first is likeliest to cause the others.
FAILURES = Code.RESTLESS, Code.TASK_MOTION, Code.TIMING_OFF, Code.TASK_STOPPED, Code.DESIGN_FAILED


@dataclass(frozen=True)
class Modelled:
    """One contrast's z map, its noise maps, the run's `RunRecord`, and its warnings."""

    zmap: Path
    noise_map: Path
    quality: Path
    notices: list[Notice]


def _model(run: RunDesign, weights: Weights, recording: Recording) -> Model:
    design, rows, task = run.design, recording.rows, run.design.task.shape[1]
    own = design.matrix(run.cosines(weights))[rows]
    matrix = np.c_[own, recording.confounds(own[:, task:])]
    if len(matrix) - np.linalg.matrix_rank(matrix) < 5:
        raise DataError.at(
            recording.path,
            f"{len(matrix)} volumes are too few for {matrix.shape[1]} regressors; use "
            "fewer --confounds or a lower --high-pass.",
        )
    vector, conditions = design.vector(weights, matrix.shape[1]), list(design.columns.values())
    return Model(matrix, task, conditions, vector, run.boxcar(weights)[rows], own[:, task:])


class _Assessor:
    """Judges a run under each contrast's model."""

    def __init__(self, whole: Recording, used: Recording, exam: Examined) -> None:
        self._whole, self._used, self._exam = whole, used, exam
        self._cubes, self._points = quality.in_blocks(used.series, used.mean.points)
        self._coverage = quality.coverage(used.mean)

    def record(self, model: Model, weights: Weights) -> RunRecord:
        whole, used, exam = self._whole, self._used, self._exam
        checks = quality.RunQuality(
            run_stem(used.path),
            *quality.motion_checks(used.motion, used.displacement, model),
            quality.snr_check(used.series, model),
            quality.halves_check(self._cubes, model),
            timing=exam.timing,
            blocks=exam.blocks,
        )
        times, boxcar = exam.design.design.times[whole.rows], exam.design.boxcar(weights)
        traces = RunTraces(
            checks, times, boxcar[whole.rows], whole.motion, self._coverage, exam.used
        )
        cleaned = quality.cleaned(self._cubes, model).astype(np.float16)
        return RunRecord(traces, self._points, cleaned, model.matrix[:, : model.task])


def _delays(
    run: RunDesign, models: Sequence[Model], recording: Recording, exam: Examined
) -> Sequence[Delays | None]:
    """What finds and fits late tissue, for each of some models with one matrix."""
    if exam.fits is None:
        return [None] * len(models)
    tasks = [run.design.delayed(seconds).task[recording.rows] for seconds in FITTED]
    nuisance = models[0].matrix[:, models[0].task :]
    vectors = np.array([model.contrast[: model.task] for model in models])
    scores = fit_tasks(recording.series, tasks, nuisance, vectors, run.options.noise_model)
    conditions = len(run.active.columns)
    return [
        Delays(exam.sites, exam.fits, conditions, list(map(recording.mean.filled, own)))
        for own in scores
    ]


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
    image, results = open_image(bold_file, series=True), {}
    frame, stem = frame_of(image, read_geometry(image, xform))[0], run_stem(bold_file)
    require_memory(series_bytes(image.shape), mem_gb, f"Modelling {Path(bold_file).name}")
    with warnings.catch_warnings(), threadpool_limits(usable_cpus(threads)):
        warnings.simplefilter("ignore")  # nilearn's concern the design's rank, which is checked.
        given = read_design(bold_file, len(image.blocks), events_file, sidecars, options)
        runs = {label: given.for_contrast(weights) for label, weights in contrasts.items()}
        whole, notices = read_recording(image, mask_file, confounds_file, options.confounds, xform)
        exam = examine(given, whole)
        runs = {label: run.delayed(exam.design.design.delay) for label, run in runs.items()}
        used, mask = whole.only(exam.used), whole.mean.mask
        assessor = _Assessor(whole, used, exam)
        models = {label: _model(run, contrasts[label], used) for label, run in runs.items()}
        remarks = {
            label: runs[label].check(contrasts[label], models[label].matrix) for label in runs
        }
        alike: dict[bytes, list[str]] = {}  # Contrasts with the same matrix share one fit.
        for label, model in models.items():
            alike.setdefault(model.matrix.tobytes(), []).append(label)
        for labels in alike.values():
            own, run = [models[label] for label in labels], runs[labels[0]]
            design = own[0].matrix, [model.contrast for model in own], run.design.repetition
            fitted = fit_series(used.series, *design, options.noise_model)
            late = _delays(run, own, used, exam)
            for label, scores, nulls, delays in zip(labels, *fitted, late, strict=True):
                record = assessor.record(models[label], contrasts[label])
                found = notices + exam.notices + remarks[label] + record.traces.quality.notices
                found = [replace(each, run=stem) for each in about(found, whole.path.name)]
                failure = next((c for c in FAILURES if any(n.code is c for n in found)), None)
                start = f"{out_dir}/{stem}_contrast-{label}"
                z = frame.inward(unmask(scores, mask))
                noise = frame.inward(np.stack([unmask(each, mask) for each in nulls], axis=3))
                results[label] = Modelled(
                    frame.write(Path(f"{start}_stat-z_statmap.nii.gz"), z, "dualres first-level z"),
                    frame.write(
                        Path(f"{start}_noise.nii.gz"), noise, "dualres z of made-up designs"
                    ),
                    save(f"{start}_run.npz", replace(record, failure=failure, delays=delays)),
                    found,
                )
    return [results[label] for label in contrasts]
