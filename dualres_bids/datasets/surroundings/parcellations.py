"""The label image that goes with a run, and the names of its labels."""

from pathlib import Path

import numpy as np

from ...clinical.parcellation import MOST_REGIONS
from ...errors import DataError
from ...geometry.grids import Array
from ...text import read_table
from ..layout.index import ANY_IMAGES, Index
from ..layout.names import table_beside
from ..sources.runs import Run
from ..sources.spaces import on_grid_of
from .anatomy import Anatomy, is_own_space, nearest


def find_parcellation(index: Index, run: Run, anatomy: Anatomy) -> Path | None:
    """fMRIPrep's aparcaseg: that of the run's anatomical image, or one in its template's space."""
    entries = [
        entry
        for entry in index.files(run.entry.get("sub"), "dseg", ANY_IMAGES)
        if entry.get("desc") == "aparcaseg"
    ]
    if not is_own_space(run.space):
        entries = [entry for entry in entries if entry.get("space") == run.space]
    elif anatomy.image and anatomy.registered:
        image = anatomy.image
        entries = [
            entry
            for entry in entries
            if is_own_space(entry.get("space"))
            and not entry.get("task")
            and entry.get("ses") in (None, anatomy.session)
            and (entry.path.parent == image.parent or on_grid_of(entry.path, image))
        ]
    else:
        return None
    return next((entry.path for entry in nearest(entries, run)), None)


def read_label_names(image: Path, values: Array) -> dict[int, str]:
    """The name of each of ``values``, from the table beside the image. Else they are numbered."""
    path = table_beside(image)
    if not path.exists():
        if len(values) > 2 * MOST_REGIONS:
            raise DataError.at(
                image,
                f"it has {len(values)} labels, and they are not those of FreeSurfer's aparc+aseg; "
                f"name them in {path.name} beside it, with the columns index and name.",
            )
        return {int(value): f"region {value}" for value in values}
    table = read_table(path)
    numbers = table.numbers("index")
    if "name" not in table.columns:
        raise DataError.at(path, "there is no column 'name'; give the columns index and name.")
    names: dict[float, str] = {}
    for line, number, name in zip(table.lines, numbers, table.columns["name"], strict=True):
        if not np.isfinite(number) or not name or names.setdefault(number, name) != name:
            raise DataError.at(path, f"line {line} needs a name, and an index of its own.")
    if missing := [value for value in values if value not in names]:
        raise DataError.at(path, f"the image's label {missing[0]} has no row; add one.")
    return {int(value): names[value] for value in values}
