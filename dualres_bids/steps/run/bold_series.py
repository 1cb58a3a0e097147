"""Read a preprocessed run: the brain's series, its usable volumes, and what confounds them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ...datasets.design.confounds import MOTION, read_broken, read_confounds, read_motion
from ...datasets.design.dropped_volumes import broken_notices, unsteady_notices
from ...errors import DataError
from ...files import PathLike
from ...geometry.grids import Array, Volume, unmask
from ...images.headers import read_geometry
from ...images.masks import read_mask
from ...images.nifti import frame_of, load_image
from ...images.stored import OpenedImage
from ...notices import Code, Notice
from ...preprocess.nuisance import count_unflagged, framewise_displacement, outliers, real_motion
from ...preprocess.volumes import whole_rows

#: Outlying volumes are looked for in a sample of at most about this many voxels.
_SAMPLED_VOXELS = 5000
#: A run in which fewer voxels vary over time is no BOLD run.
_FEWEST_VARYING_VOXELS = 20


@dataclass(frozen=True)
class BoldSeries:
    """The ``series`` (t, voxels) in the mask of ``mean``, at the file's volumes ``rows`` (t,).

    The head's ``motion`` (t, 6) and its ``framewise_mm`` displacement (t,) are ``None`` if they are
    not known. ``named_confounds`` (t, k) has the confounds that the user named, if any. The file's
    first ``unsteady`` volumes are not among the rows.
    """

    path: Path
    mean: Volume
    series: Array
    rows: Array
    motion: Array | None
    framewise_mm: Array | None
    named_confounds: Array | None
    unsteady: int

    def only(self, kept: Array) -> "BoldSeries":
        """The series with only the volumes for which ``kept`` (t,) is true."""
        if kept.all():
            return self
        over_time = "series", "rows", "motion", "framewise_mm", "named_confounds"
        arrays = {name: getattr(self, name) for name in over_time}
        selected = {name: array[kept] for name, array in arrays.items() if array is not None}
        return replace(self, **selected)

    @cached_property
    def spikes(self) -> Array:
        """The spike regressors (t, k), one for each outlying volume."""
        stride = 1 + self.series.shape[1] // _SAMPLED_VOXELS
        differences = np.diff(self.series[:, ::stride], axis=0)
        change = np.r_[0, np.linalg.norm(differences, axis=1)]
        framewise_mm = 0 * change if self.framewise_mm is None else self.framewise_mm
        return np.eye(len(change))[:, outliers(framewise_mm, change)]

    def confounds(self, drifts: Array, with_spikes: bool = True) -> Array:
        """The regressors (t, k) to model beside the ``drifts`` (t, j).

        They are those that the user named, or else the spikes and the head's real motion.
        """
        if self.named_confounds is not None:
            varies = np.ptp(self.named_confounds, axis=0) > 0
            return self.named_confounds[:, varies]
        no_columns = drifts[:, :0]
        if self.motion is None:
            return no_columns
        spikes = self.spikes if with_spikes else no_columns
        return np.c_[spikes, real_motion(self.motion, np.c_[drifts, spikes])]


def _brain_mask(image: OpenedImage, mask_file: PathLike | None, xform: str) -> Array:
    """The given mask, or else the bright voxels of the mean image, in the file's axis order."""
    geometry = read_geometry(image, xform)
    frame = frame_of(image, geometry)[0]
    if mask_file:
        return frame.to_file_order(read_mask(mask_file, geometry, frame, image.path))
    mean = load_image(image, xform).volume.data
    return frame.to_file_order(mean > 0.1 * np.percentile(mean, 98))  # FEAT's rule.


def _read_masked(image: OpenedImage, mask: Array, kept: Array) -> Array:
    """The series (t, voxels) of the ``kept`` volumes in the ``mask``, read a volume at a time."""
    series = np.empty((np.count_nonzero(kept), mask.sum()), np.float32)
    for row, is_kept, volume in zip(kept.cumsum() - 1, kept, image.volumes(), strict=True):
        if is_kept:
            series[row] = volume[mask]
    return series


def read_bold_series(
    image: OpenedImage,
    mask_file: PathLike | None,
    confounds_file: PathLike | None,
    confound_names: Sequence[str] | None,
    xform: str,
) -> tuple[BoldSeries, list[Notice]]:
    """Read a run without its unsteady and broken volumes, and return it with its warnings.

    The confounds flag unsteady volumes, but may miss some: fMRIPrep's --dummy-scans overrules them.
    So the series itself is checked too.
    """
    path = Path(image.path)
    volumes = len(image.blocks)
    columns = np.zeros((volumes, 0))
    steady = np.ones(volumes, bool)
    motion = None
    if confounds_file:
        wanted = MOTION if confound_names is None else confound_names
        columns, steady, notices = read_confounds(confounds_file, wanted, volumes)
        kept = steady & ~read_broken(confounds_file)
        motion = read_motion(confounds_file)
    elif confound_names:
        raise DataError.at(path, "it has no confounds table; add it, or omit --confounds.")
    else:
        message = f"{path.name} has no confounds table, so head motion was not modelled."
        kept = steady
        notices = [Notice(Code.CONFOUNDS_MISSING, message)] if confound_names is None else []
    mask = _brain_mask(image, mask_file, xform)
    series = _read_masked(image, mask, kept)
    rows = np.flatnonzero(kept)

    unflagged = count_unflagged(series)
    series = series[unflagged:]
    rows = rows[unflagged:]
    unsteady = int((~steady).sum()) + unflagged
    intact = whole_rows(series) if series.size else np.ones(len(rows), bool)
    notices += unsteady_notices(path, unsteady)
    notices += broken_notices(path, rows[~intact].tolist(), volumes)
    if not intact.all():
        series = series[intact]
        rows = rows[intact]

    varying = np.isfinite(series).all(axis=0) & (series != series[:1]).any(axis=0)
    if varying.sum() < _FEWEST_VARYING_VOXELS:
        raise DataError.at(path, "hardly a voxel of its brain varies; give a BOLD run.")
    if not varying.all():
        series = series[:, varying]
    mask = unmask(varying, mask)
    if motion is not None:
        motion = motion[rows]
    bold = BoldSeries(
        path=path,
        mean=Volume(unmask(series.mean(axis=0), mask), mask, read_geometry(image, xform).affine),
        series=series,
        rows=rows,
        motion=motion,
        framewise_mm=None if motion is None else framewise_displacement(motion),
        named_confounds=None if confound_names is None else columns[rows],
        unsteady=unsteady,
    )
    return bold, notices
