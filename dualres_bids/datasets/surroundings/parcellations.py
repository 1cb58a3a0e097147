"""The label image that goes with a run, and the names of its labels."""

from pathlib import Path

from ...clinical import freesurfer
from ...clinical.parcellation import MOST_REGIONS, Legend, in_words, split_side
from ...errors import DataError
from ...geometry.grids import Array
from ...text import read_table
from ..layout.index import ANY_IMAGES, Index
from ..layout.paths import table_beside
from ..sources.runs import Run
from ..sources.spaces import grid_of, on_grid_of
from .anatomy import Anatomy, is_own_space, nearest


def find_parcellation(index: Index, run: Run, anatomy: Anatomy) -> Path | None:
    """fMRIPrep's aparcaseg: that of the run's anatomical image, or one in its template's space."""
    entries = [
        entry
        for entry in index.files(run.entry.get("sub"), "dseg", ANY_IMAGES)
        if entry.get("desc") == "aparcaseg"
    ]
    if not is_own_space(run.space):
        entries = [entry for entry in entries if entry.space == run.space]
        entries.sort(key=lambda entry: grid_of(entry) != grid_of(run.entry))
    elif anatomy.image and anatomy.registered:
        image = anatomy.image
        # Two visits' images may share a grid, though the head lies elsewhere in each.
        sessions = [anatomy.session] if anatomy.separate else [None, anatomy.session]
        entries = [
            entry
            for entry in entries
            if is_own_space(entry.get("space"))
            and not entry.get("task")
            and entry.get("ses") in sessions
            and (entry.path.parent == image.parent or on_grid_of(entry.path, image))
        ]
    else:
        return None
    return next((entry.path for entry in nearest(entries, run)), None)


def _read_names(path: Path) -> dict[int, str]:
    table = read_table(path)
    numbers = table.numbers("index")
    if "name" not in table.columns:
        raise DataError.at(path, "there is no column 'name'; give the columns index and name.")
    names: dict[int, str] = {}
    for line, number, name in zip(table.lines, numbers, table.columns["name"], strict=True):
        if (
            not float(number).is_integer()
            or not name
            or names.setdefault(int(number), name) != name
        ):
            raise DataError.at(path, f"line {line} needs a name, and an index of its own.")
    return names


def _agree(given: str, own: str) -> bool:
    """Whether a table's name says nothing against FreeSurfer's ``own``."""
    same_side = split_side(given)[1] in (0, split_side(own)[1])
    return same_side and freesurfer.letters_of(own) in freesurfer.letters_of(given)


def read_legend(image: Path, values: Array) -> Legend:
    """What ``values`` stand for. Numbers choose an atlas only if no table says otherwise."""
    path = table_beside(image)
    known = freesurfer.names_by_number(values)
    table = _read_names(path) if path.exists() else {}
    named = {value: table[value] for value in values.tolist() if value in table}
    if known and all(
        _agree(name, known[k]) for k, name in named.items() if k > 1000 and k in known
    ):
        shown = freesurfer.PLAIN if known is freesurfer.NAMES else in_words(named)
        # With only a few of its parts, every area would get the name of one of those.
        whole = freesurfer.is_cortex(values).sum() > 2 * MOST_REGIONS
        return Legend(known, shown if whole else {}, atlas=True)
    if path.exists():
        # Of an image that FreeSurfer made, a table may pick out some parts.
        if not known and (missing := [value for value in values if value not in table]):
            raise DataError.at(path, f"the image's label {missing[0]} has no row; add one.")
        return Legend.of(named)
    if len(values) > MOST_REGIONS:
        raise DataError.at(
            image,
            f"it has {len(values)} labels, which are not those of FreeSurfer's aparc+aseg or "
            f"aparc.a2009s+aseg; give one of these, or name them in {path.name} beside it, with "
            "the columns index and name.",
        )
    return Legend.of({value: f"region {value}" for value in values.tolist()})
