"""The label image that goes with a run, and the names of its labels."""

from pathlib import Path

from ...clinical import freesurfer
from ...clinical.parcellation import MAX_REGIONS, Legend, in_words, split_side
from ...errors import DataError
from ...geometry.grids import Array
from ...text import read_table
from ..layout.index import ANY_IMAGES, Index
from ..layout.paths import table_beside
from ..sources.runs import Run
from ..sources.spaces import grid_of, on_grid_of
from .anatomy import Anatomy, is_patient_space, nearest


def find_parcellation(index: Index, run: Run, anatomy: Anatomy) -> Path | None:
    """fMRIPrep's aparcaseg: that of the run's anatomical image, or one in its template's space."""
    entries = [
        entry
        for entry in index.files(run.entry.get("sub"), "dseg", ANY_IMAGES)
        if entry.get("desc") == "aparcaseg"
    ]
    if not is_patient_space(run.space):
        entries = [entry for entry in entries if entry.space == run.space]
        entries.sort(key=lambda entry: grid_of(entry) != grid_of(run.entry))
    elif anatomy.image and anatomy.registered:
        image = anatomy.image
        # Two visits' images may share a grid, though the head lies elsewhere in each.
        sessions = [anatomy.session] if anatomy.separate else [None, anatomy.session]
        entries = [
            entry
            for entry in entries
            if is_patient_space(entry.get("space"))
            and not entry.get("task")
            and entry.get("ses") in sessions
            and (entry.path.parent == image.parent or on_grid_of(entry.path, image))
        ]
    else:
        return None
    return next((entry.path for entry in nearest(entries, run)), None)


def _read_names(path: Path) -> dict[int, str]:
    """The names in a table of labels, by their indices."""
    table = read_table(path)
    numbers = table.numbers("index")
    if "name" not in table.columns:
        raise DataError.at(path, "there is no column 'name'; give the columns index and name.")
    names: dict[int, str] = {}
    for line, number, name in zip(table.lines, numbers, table.columns["name"], strict=True):
        is_valid = float(number).is_integer() and name
        if not is_valid or names.setdefault(int(number), name) != name:
            raise DataError.at(path, f"line {line} needs a name, and an index of its own.")
    return names


def _agree(in_table: str, standard: str) -> bool:
    """Whether a name ``in_table`` says nothing against FreeSurfer's ``standard`` one."""
    same_side = split_side(in_table)[1] in (0, split_side(standard)[1])
    return same_side and freesurfer.letters_of(standard) in freesurfer.letters_of(in_table)


def read_legend(image: Path, values: Array) -> Legend:
    """What ``values`` stand for. Numbers choose an atlas only if no table says otherwise."""
    path = table_beside(image)
    standard = freesurfer.names_by_number(values)
    table = _read_names(path) if path.exists() else {}
    named = {value: table[value] for value in values.tolist() if value in table}
    table_agrees = all(
        _agree(name, standard[value])
        for value, name in named.items()
        if standard and value > 1000 and value in standard
    )
    if standard and table_agrees:
        shown = freesurfer.PLAIN if standard is freesurfer.NAMES else in_words(named)
        # With only a few of its parts, every area would get the name of one of those.
        has_whole_cortex = freesurfer.is_cortex(values).sum() > 2 * MAX_REGIONS
        return Legend(standard, shown if has_whole_cortex else {}, atlas=True)
    if path.exists():
        # Of an image that FreeSurfer made, a table may pick out some parts.
        missing = [value for value in values if value not in table]
        if missing and not standard:
            raise DataError.at(path, f"the image's label {missing[0]} has no row; add one.")
        return Legend.of(named)
    if len(values) > MAX_REGIONS:
        raise DataError.at(
            image,
            f"it has {len(values)} labels, which are not those of FreeSurfer's aparc+aseg or "
            f"aparc.a2009s+aseg; give one of these, or name them in {path.name} beside it, with "
            "the columns index and name.",
        )
    return Legend.of({value: f"region {value}" for value in values.tolist()})
