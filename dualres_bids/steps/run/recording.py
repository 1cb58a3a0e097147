"""Read a preprocessed run: the brain's series, its usable volumes, and what confounds them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ...datasets.design.confounds import MOTION, read_broken, read_confounds, read_motion
from ...datasets.design.dropped import broken_notices, unsteady_notices
from ...errors import DataError
from ...files import PathLike
from ...geometry.grids import Array, Volume, unmask
from ...images.headers import read_geometry
from ...images.masks import read_mask
from ...images.nifti import frame_of, load_image
from ...images.stored import Stored
from ...notices import Code, Notice
from ...preprocess.nuisance import count_unflagged, framewise_displacement, outliers, real_motion
from ...preprocess.volumes import whole_rows


@dataclass(frozen=True)
class Recording:
    """The ``series`` (t, voxels) in the mask of ``mean``, at the file's volumes ``rows`` (t,).

    ``motion`` (t, 6) and its ``displacement`` (t,) are known or ``None``. ``chosen`` (t, k) has
    the confounds that the user named, if any. The first ``unsteady`` volumes are not among these.
    """

    path: Path
    mean: Volume
    series: Array
    rows: Array
    motion: Array | None
    displacement: Array | None
    chosen: Array | None
    unsteady: int

    def only(self, kept: Array) -> "Recording":
        """The recording of some (t,) of these volumes."""
        if kept.all():
            return self
        parts = {
            n: getattr(self, n) for n in ("series", "rows", "motion", "displacement", "chosen")
        }
        return replace(self, **{n: part[kept] for n, part in parts.items() if part is not None})

    @cached_property
    def spikes(self) -> Array:
        """A regressor (t, k) for each outlying volume."""
        steps = np.diff(self.series[:, :: 1 + self.series.shape[1] // 5000], axis=0)
        change = np.r_[0, np.linalg.norm(steps, axis=1)]
        moved = 0 * change if self.displacement is None else self.displacement
        return np.eye(len(change))[:, outliers(moved, change)]

    def confounds(self, drifts: Array, with_spikes: bool = True) -> Array:
        """The regressors (t, k) to model beside the ``drifts`` (t, j)."""
        if self.chosen is not None:
            return self.chosen[:, np.ptp(self.chosen, axis=0) > 0]
        if self.motion is None:
            return drifts[:, :0]
        spikes = self.spikes if with_spikes else drifts[:, :0]
        return np.c_[spikes, real_motion(self.motion, np.c_[drifts, spikes])]


def _brain(image: Stored, mask_file: PathLike | None, xform: str) -> Array:
    """The mask, in the stored axis order."""
    geometry = read_geometry(image, xform)
    frame = frame_of(image, geometry)[0]
    if mask_file:
        return frame.outward(read_mask(mask_file, geometry, frame, image.path))
    mean = load_image(image, xform).volume.data
    return frame.outward(mean > 0.1 * np.percentile(mean, 98))  # FEAT's rule.


def read_recording(
    image: Stored,
    mask_file: PathLike | None,
    confounds_file: PathLike | None,
    names: Sequence[str] | None,
    xform: str,
) -> tuple[Recording, list[Notice]]:
    """A run without its unsteady and broken volumes. ``names`` are columns of the confounds.

    The confounds flag unsteady volumes, but may miss some: fMRIPrep's --dummy-scans overrules them.
    """
    bold = Path(image.path)
    volumes = len(image.blocks)
    columns = np.zeros((volumes, 0))
    steady = np.ones(volumes, bool)
    motion = None
    if confounds_file:
        wanted = MOTION if names is None else names
        columns, steady, notices = read_confounds(confounds_file, wanted, volumes)
        kept = steady & ~read_broken(confounds_file)
        motion = read_motion(confounds_file)
    elif names:
        raise DataError.at(bold, "it has no confounds table; add it, or omit --confounds.")
    else:
        message = f"{bold.name} has no confounds table, so head motion was not modelled."
        kept = steady
        notices = [Notice(Code.CONFOUNDS_MISSING, message)] if names is None else []
    mask = _brain(image, mask_file, xform)
    rows = np.flatnonzero(kept)
    series = np.empty((len(rows), mask.sum()), np.float32)
    for row, keep, volume in zip(kept.cumsum() - 1, kept, image.volumes(), strict=True):
        if keep:
            series[row] = volume[mask]
    unflagged = count_unflagged(series)
    series = series[unflagged:]
    rows = rows[unflagged:]
    unsteady = int((~steady).sum()) + unflagged
    whole = whole_rows(series) if series.size else np.ones(len(rows), bool)
    notices += unsteady_notices(bold, unsteady)
    notices += broken_notices(bold, rows[~whole].tolist(), volumes)
    if not whole.all():
        series = series[whole]
        rows = rows[whole]
    varying = np.isfinite(series).all(axis=0) & (series != series[:1]).any(axis=0)
    if varying.sum() < 20:
        raise DataError.at(bold, "hardly a voxel of its brain varies; give a BOLD run.")
    series = series if varying.all() else series[:, varying]
    mask = unmask(varying, mask)
    motion = motion if motion is None else motion[rows]
    return Recording(
        path=bold,
        mean=Volume(unmask(series.mean(axis=0), mask), mask, read_geometry(image, xform).affine),
        series=series,
        rows=rows,
        motion=motion,
        displacement=motion if motion is None else framewise_displacement(motion),
        chosen=None if names is None else columns[rows],
        unsteady=unsteady,
    ), notices
