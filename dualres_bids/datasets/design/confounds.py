"""Tables of confounds, as fMRIPrep writes them."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from ...errors import DataError
from ...files import PathLike
from ...geometry.grids import Array
from ...notices import Code, Notice, about
from ...preprocess.nuisance import framewise_displacement, outliers
from ...text import Table, read_table, to_tsv

#: fMRIPrep's columns of the six motion parameters.
MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
#: The same columns, as fMRIPrep's early releases call them.
_LEGACY_MOTION = ("X", "Y", "Z", "RotX", "RotY", "RotZ")
#: The columns of outlying volumes, of which a quiet run has none.
_OUTLIERS = "motion_outlier*"


def _flagged(table: Table, prefix: str) -> Array:
    """Which volumes (t,) are marked in any column whose name's letters start with ``prefix``."""
    names = [
        name
        for name in table.columns
        if "".join(filter(str.isalpha, name.lower())).startswith(prefix)
    ]
    flags = np.reshape([table.numbers(name) for name in names], (len(names), len(table.lines)))
    return np.asarray((flags > 0).any(axis=0))


def read_broken(path: PathLike) -> Array:
    """Which volumes (t,) `confounds_table` marked as blank, cut short or noise alone."""
    return _flagged(read_table(path), "brokenvolume")


def read_confounds(
    path: PathLike, names: Sequence[str], volumes: int
) -> tuple[Array, Array, list[Notice]]:
    """The columns (volumes, k) that match ``names``, which volumes are steady, and warnings.

    Names may hold wildcards. Each column is centred on its steady volumes and scaled to a standard
    deviation of 1, and a constant one is dropped. An ``n/a`` takes its column's mean.
    """
    table = read_table(path)
    if len(table.lines) != volumes:
        raise DataError.at(
            path,
            f"it has {len(table.lines)} rows for {volumes} volumes; give the confounds of this "
            "run, with one header row.",
        )
    chosen: list[str] = []
    notices = []
    for name in names:
        matches = [column for column in table.columns if fnmatchcase(column, name)]
        if not matches and "*" not in name:
            raise DataError.at(
                path,
                f"there is no column {name!r}; choose others with --confounds, or give "
                "--confounds none.",
            )
        if not matches and name != _OUTLIERS:
            message = f"No column of {Path(path).name} matches the confounds {name}."
            notices.append(Notice(Code.CONFOUNDS_MISSING, message))
        chosen += [column for column in matches if column not in chosen]
    steady = ~_flagged(table, "nonsteadystate")
    columns = np.array([table.numbers(column) for column in chosen]).reshape(-1, volumes).T
    has_value = np.isfinite(columns) & steady[:, None]
    empty = [name for name, valid in zip(chosen, has_value.T, strict=True) if not valid.any()]
    if empty:
        message = f"{Path(path).name} has no values for {', '.join(empty)}, which go unmodelled."
        notices.append(Notice(Code.CONFOUNDS_MISSING, message))
    means = np.where(has_value, columns, 0).sum(axis=0) / np.maximum(has_value.sum(axis=0), 1)
    centred = np.where(has_value, columns - means, 0)
    varying = np.abs(centred).max(axis=0, initial=0) > 1e-12 * np.abs(means)
    scaled = centred[:, varying] / centred[:, varying].std(axis=0)
    return scaled, steady, about(notices, Path(path).name)


def read_motion(path: PathLike) -> Array | None:
    """The six motion parameters (volumes, 6) in mm and radians, if the table has them."""
    table = read_table(path)
    for names in (MOTION, _LEGACY_MOTION):
        if set(names) <= table.columns.keys():
            values = np.array([table.numbers(name) for name in names]).T
            return np.nan_to_num(values) if np.isfinite(values).any() else None
    return None


def confounds_table(parameters: Array, change: Array, unsteady: int, broken: list[int]) -> bytes:
    """A table of confounds with fMRIPrep's column names, as the bytes of a TSV file.

    ``parameters`` (t, 6) is the motion of the steady volumes, and ``change`` (t,) their DVARS.
    ``unsteady`` volumes come before those. The ``broken`` volumes are listed as outliers of motion
    too, for models that know only those.
    """
    displacement = framewise_displacement(parameters)
    volumes = unsteady + len(parameters)
    of_steady_volumes = dict(zip(MOTION, parameters.T, strict=True))
    of_steady_volumes |= {"framewise_displacement": np.r_[np.nan, displacement[1:]]}
    of_steady_volumes |= {"dvars": np.r_[np.nan, change[1:]]}
    columns = {
        name: np.r_[np.full(unsteady, np.nan), values] for name, values in of_steady_volumes.items()
    }
    spikes = {
        "non_steady_state": range(unsteady),
        "motion": sorted({*(unsteady + outliers(displacement, change)), *broken}),
        "broken_volume": broken,
    }
    for kind, indices in spikes.items():
        for k, index in enumerate(indices):
            columns[f"{kind}_outlier{k:02d}"] = (np.arange(volumes) == index).astype(float)
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return to_tsv(list(columns), (dict(zip(columns, row, strict=True)) for row in rows))
