"""Fit an unsmoothed first-level model to one preprocessed BOLD run."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ..datasets.design.confounds import MOTION, read_confounds, read_motion
from ..datasets.design.designs import read_design
from ..datasets.layout.names import run_stem
from ..errors import DataError
from ..files import PathLike
from ..geometry.grids import Array, Volume, apply_affine, unmask
from ..images.formats import open_image
from ..images.headers import read_geometry
from ..images.masks import read_mask
from ..images.nifti import frame_of, load_image
from ..images.stored import Stored
from ..notices import Code, Notice, about
from ..options.stages import FirstLevelOptions, HeaderOptions, Xform
from ..preprocess import quality
from ..preprocess.glm import fit_series, series_bytes
from ..preprocess.quality import Model
from ..records.quality import RunRecord, RunTraces
from ..records.store import save
from ..resources import require_memory, usable_cpus


@dataclass(frozen=True)
class Modelled:
    """One contrast's z map, its noise maps, the run's `RunRecord`, and its warnings."""

    zmap: Path
    noise_map: Path
    quality: Path
    notices: list[Notice]


def _nuisance(
    bold: PathLike, volumes: int, confounds_file: PathLike | None, names: Sequence[str] | None
) -> tuple[Array, Array, list[Notice]]:
    """As `read_confounds`, whether or not there is a table."""
    if confounds_file:
        return read_confounds(confounds_file, MOTION if names is None else names, volumes)
    if names:
        raise DataError.at(bold, "it has no confounds table; add it, or omit --confounds.")
    message = f"{Path(bold).name} has no confounds table, so head motion was not modelled."
    notices = [Notice(Code.CONFOUNDS_MISSING, message)] if names is None else []
    return np.zeros((volumes, 0)), np.ones(volumes, bool), notices


def _assessor(
    image: Stored, xform: str, mask: Array, series: Array, motion: Array | None
) -> Callable[[Model, Array], RunRecord]:
    """What judges a run under each contrast's model, given the times of its volumes."""
    affine, name = read_geometry(image, xform).affine, run_stem(image.path)
    varying = unmask(np.isfinite(series).all(axis=0) & (np.ptp(series, axis=0) > 0), mask)
    if varying.sum() < 20:
        raise DataError.at(image.path, "hardly a voxel of its brain varies; give a BOLD run.")
    mean = Volume(unmask(series.mean(axis=0), mask), mask, affine).within(varying)
    blocks, points = quality.in_blocks(series, apply_affine(affine, np.argwhere(mask)))
    coverage = quality.coverage(mean)

    def assess(model: Model, times: Array) -> RunRecord:
        checks = quality.RunQuality(
            name,
            *quality.motion_checks(motion, model),
            quality.snr_check(series, model),
            quality.halves_check(blocks, model),
        )
        traces = RunTraces(checks, times, model.blocks, motion, coverage)
        cleaned = quality.cleaned(blocks, model).astype(np.float16)
        return RunRecord(traces, points, cleaned, model.matrix[:, : model.task])

    return assess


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
    """Model each contrast (weights by condition). Volumes out of steady state are left out."""
    image = open_image(bold_file, series=True)
    frame, volumes = frame_of(image, read_geometry(image, xform))[0], len(image.blocks)
    require_memory(series_bytes(image.shape), mem_gb, f"Modelling {Path(bold_file).name}")
    stem = run_stem(bold_file)
    with warnings.catch_warnings(), threadpool_limits(usable_cpus(threads)):
        warnings.simplefilter("ignore")  # nilearn's concern the design's rank, which is checked.
        whole = read_design(bold_file, volumes, events_file, sidecars, options)
        nuisance, steady, notices = _nuisance(bold_file, volumes, confounds_file, options.confounds)
        mask, series = _masked_series(image, mask_file, xform, steady)
        motion = read_motion(confounds_file) if confounds_file else None
        assess = _assessor(image, xform, mask, series, motion if motion is None else motion[steady])
        results: dict[str, Modelled] = {}
        # Contrasts with the same matrix share one fit.
        models: dict[bytes, tuple[Array, dict[str, Array]]] = {}
        for label, weights in contrasts.items():
            run = whole.for_contrast(weights)
            matrix = np.c_[run.design.matrix(run.cosines(weights)), nuisance][steady]
            if len(matrix) - np.linalg.matrix_rank(matrix) < 5:
                raise DataError.at(
                    bold_file,
                    f"{len(matrix)} volumes are too few for {matrix.shape[1]} regressors; use "
                    "fewer --confounds or a lower --high-pass.",
                )
            vectors = models.setdefault(matrix.tobytes(), (matrix, {}))[1]
            vectors[label] = run.design.vector(weights, matrix.shape[1])
            remarks, design = run.check(weights, matrix), run.design
            blocks = list(weights.values()) @ np.array([run.boxcars[n][steady] for n in weights])
            task = design.task.shape[1]
            drifts = matrix[:, task : matrix.shape[1] - nuisance.shape[1]]
            model = Model(
                matrix, task, list(design.columns.values()), vectors[label], blocks, drifts
            )
            record = assess(model, design.times[steady])
            start = f"{out_dir}/{stem}_contrast-{label}"
            maps = Path(f"{start}_stat-z_statmap.nii.gz"), Path(f"{start}_noise.nii.gz")
            own = about(
                notices + remarks + record.traces.quality.notices, Path(bold_file).name, stem
            )
            results[label] = Modelled(*maps, save(f"{start}_run.npz", record), own)
        for matrix, vectors in models.values():
            fitted = fit_series(
                series, matrix, list(vectors.values()), whole.design.repetition, options.noise_model
            )
            for label, scores, nulls in zip(vectors, *fitted, strict=True):
                z = frame.inward(unmask(scores, mask))
                noise = frame.inward(np.stack([unmask(each, mask) for each in nulls], axis=3))
                frame.write(results[label].zmap, z, "dualres first-level z")
                frame.write(results[label].noise_map, noise, "dualres z of made-up designs")
    return list(results.values())


def _masked_series(
    image: Stored, mask_file: PathLike | None, xform: str, steady: Array
) -> tuple[Array, Array]:
    """The brain (in the stored axis order) and its time series (volumes, voxels)."""
    geometry = read_geometry(image, xform)
    frame = frame_of(image, geometry)[0]
    if mask_file:
        mask = read_mask(mask_file, geometry, frame, image.path)
    else:  # FEAT's rule: a tenth of the robust maximum.
        mean = load_image(image, xform).volume.data
        mask = mean > 0.1 * np.percentile(mean, 98)
    mask = frame.outward(mask)
    series = np.empty((steady.sum(), mask.sum()), np.float32)
    for row, keep, volume in zip(steady.cumsum() - 1, steady, image.volumes(), strict=True):
        if keep:
            series[row] = volume[mask]
    return mask, series
