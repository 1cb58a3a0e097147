"""Fit an unsmoothed first-level model to one preprocessed BOLD run."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from nibabel import AnalyzeImage
from threadpoolctl import threadpool_limits

from ..datasets.events import MOTION, read_confounds, read_events, read_timing
from ..datasets.names import stem_of
from ..errors import DataError, ParameterError
from ..files import PathLike
from ..geometry.grids import Array, unmask
from ..images.headers import open_image, read_geometry
from ..images.nifti import frame_of, read_image, read_mask, stored_volumes
from ..notices import Code, Notice
from ..options.stages import FirstLevelOptions, HeaderOptions, Xform
from ..preprocess.glm import fit_series, series_bytes
from ..resources import require_memory, usable_cpus

#: nilearn ignores events that start more seconds than this before the run.
_EARLIEST = 24


def _design(
    events_file: PathLike, times: Array, confounds: Array, options: FirstLevelOptions
) -> tuple[Array, dict[str, int], list[Notice]]:
    """The design matrix, each condition's column, and notices."""
    import pandas as pd
    from nilearn.glm.first_level import make_first_level_design_matrix

    events, name = read_events(events_file), Path(events_file).name
    start, end = float(times[0]), float(times[-1])
    outside = sum(onset > end or onset < start - _EARLIEST for onset in events.onsets)
    if 2 * outside > len(events.onsets) or max(events.durations) > 2 * (end - start):
        raise DataError(
            f"{events_file}: its events do not fit the run from {start:g} to {end:g} s; give "
            "onsets and durations in seconds, and check RepetitionTime."
        )
    stray = Notice(Code.EVENTS_INCOMPLETE, f"{outside} events of {name} lie outside the run.")
    notices = events.notices + [stray] * (outside > 0)
    # Neutral names keep a condition from clashing with nilearn's own columns, such as "constant".
    codes = {condition: f"c{i}" for i, condition in enumerate(sorted(set(events.conditions)))}
    table = {"onset": events.onsets, "duration": events.durations}
    frame = pd.DataFrame({**table, "trial_type": [codes[c] for c in events.conditions]})
    design = make_first_level_design_matrix(
        times, frame, hrf_model=options.hrf, high_pass=options.high_pass
    )
    columns = {condition: design.columns.get_loc(code) for condition, code in codes.items()}
    return np.c_[design.to_numpy(), confounds], columns, notices


def _contrast(
    design: Array, columns: dict[str, int], weights: Mapping[str, float], events_file: PathLike
) -> Array:
    if missing := set(weights) - set(columns):
        raise DataError(
            f"{events_file}: there is no condition {min(missing)!r}; it has {', '.join(columns)}."
        )
    vector = np.zeros(design.shape[1])
    vector[[columns[name] for name in weights]] = list(weights.values())
    if not np.allclose(vector @ np.linalg.pinv(design, rcond=1e-9) @ design, vector, atol=1e-4):
        raise DataError(
            f"{events_file}: the contrast of {', '.join(weights)} cannot be estimated, since its "
            "events miss the run or add up to other regressors; contrast conditions with each "
            "other, or change --confounds or --high-pass."
        )
    return vector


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
) -> tuple[list[Path], list[Path], list[Notice]]:
    """For each contrast (weights by condition), write a z map and a series of its noise maps.

    Returns both, and any warnings. Volumes that are not in steady state are left out.
    """
    image = open_image(bold_file, series=True)
    geometry = read_geometry(image, bold_file, xform)
    frame, name = frame_of(image, geometry)[0], Path(bold_file).name
    volumes = int(np.prod(image.shape[3:]))
    require_memory(series_bytes(image.shape), mem_gb, f"Modelling {name}")
    repetition, start = read_timing(sidecars, bold_file)
    if not options.high_pass < 0.5 / repetition:
        raise ParameterError(
            f"--high-pass is {options.high_pass:g}; give Hz, below {0.5 / repetition:g}."
        )
    if volumes < 10:
        raise DataError(f"{bold_file}: it has only {volumes} volumes; give the whole BOLD run.")
    nuisance, steady = np.zeros((volumes, 0)), np.ones(volumes, bool)
    notices: list[Notice] = []
    if confounds_file:
        names = MOTION if options.confounds is None else options.confounds
        nuisance, steady, notices = read_confounds(confounds_file, names, volumes)
    elif options.confounds:
        raise DataError(f"{bold_file}: it has no confounds table; add it, or omit --confounds.")
    elif options.confounds is None:
        notices.append(
            Notice(
                Code.CONFOUNDS_MISSING,
                f"{name} has no confounds table, so head motion was not modelled.",
            )
        )

    with warnings.catch_warnings(), threadpool_limits(usable_cpus(threads)):
        warnings.simplefilter("ignore")  # nilearn's concern impulses and rank, both handled here.
        times = start + repetition * np.arange(volumes)
        design, columns, remarks = _design(events_file, times, nuisance, options)
        design = design[steady]
        if len(design) - np.linalg.matrix_rank(design) < 5:
            raise DataError(
                f"{bold_file}: {len(design)} volumes are too few for {design.shape[1]} regressors; "
                "use fewer --confounds or a lower --high-pass."
            )
        vectors = [_contrast(design, columns, each, events_file) for each in contrasts.values()]
        mask, series = _masked_series(image, bold_file, mask_file, xform, steady)
        scores, nulls = fit_series(series, design, vectors, repetition, options.noise_model)

    stem = stem_of(Path(bold_file)).removesuffix("_bold").replace("_desc-preproc", "")
    paths = [Path(out_dir, f"{stem}_contrast-{label}_stat-z_statmap.nii.gz") for label in contrasts]
    noise = [Path(out_dir, f"{stem}_contrast-{label}_noise.nii.gz") for label in contrasts]
    for k, row in enumerate(scores):
        frame.write(paths[k], frame.inward(unmask(row, mask)), "dualres first-level z")
        maps = np.stack([unmask(each, mask) for each in nulls[k]], axis=3)
        frame.write(noise[k], frame.inward(maps), "dualres z of made-up designs")
    return paths, noise, notices + remarks


def _masked_series(
    image: AnalyzeImage, path: PathLike, mask_file: PathLike | None, xform: str, steady: Array
) -> tuple[Array, Array]:
    """The brain (in the stored axis order) and its time series (volumes, voxels)."""
    geometry = read_geometry(image, path, xform)
    frame = frame_of(image, geometry)[0]
    if mask_file:
        mask = read_mask(mask_file, geometry, frame, path)
    else:  # FEAT's rule: a tenth of the robust maximum.
        mean = read_image(path, xform, average=True).volume.data
        mask = mean > 0.1 * np.percentile(mean, 98)
    mask = frame.outward(mask)
    series = np.empty((steady.sum(), mask.sum()), np.float32)
    for row, keep, volume in zip(
        steady.cumsum() - 1, steady, stored_volumes(image, path), strict=True
    ):
        if keep:
            series[row] = volume[mask]
    return mask, series
