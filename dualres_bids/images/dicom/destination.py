"""The folder of an export. All of it gets sent, so it must hold nothing else."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from ...errors import OutputError
from ...files import publish, require_writable, writing
from .folders import MAKER, read_header
from .series import Series

_OWN_FOLDER = r"mr-\d+|segmentation|captures|surface|report"
#: What file managers, and our own interrupted runs, leave behind.
_LITTER = r"\.DS_Store|\._.*|Thumbs\.db|\.partial-.*"


def file_of(folder: Path, series: str, number: int) -> Path:
    """Where an object goes. No name tells anything of the patient."""
    return folder / series / f"{number:04d}.dcm"


def earlier_export(folder: Path, series: Series) -> list[Path]:
    """The files in ``folder`` that a new export on ``series`` replaces."""
    own, source = folder.resolve(), series.folder.resolve()
    if own.is_relative_to(source) or source.is_relative_to(own):
        raise OutputError.at(
            folder, "this lies in the folder of the source, or holds it; choose another one."
        )
    require_writable(folder)
    files = []
    for path in sorted(folder.rglob("*")):
        if re.fullmatch(_LITTER, path.name) or (path.is_dir() and not path.is_symlink()):
            continue
        named = re.fullmatch(rf"({_OWN_FOLDER})/\d+\.dcm", path.relative_to(folder).as_posix())
        header = named and path.is_file() and read_header(path)
        if not header or header.get("ManufacturerModelName") != MAKER:
            raise OutputError.at(folder, "it holds other files; choose an empty or new folder.")
        if header.get("StudyInstanceUID") != series.header.StudyInstanceUID:
            raise OutputError.at(
                folder, "it holds the export of another study; move it, or choose another."
            )
        files.append(path)
    return files


def replace_export(files: Mapping[Path, Path], earlier: Sequence[Path]) -> None:
    """Put the ``files`` in place, all or none, and leave nothing of the ``earlier`` ones."""
    *_, last = files
    publish(files, last, earlier)
    for folder in {path.parent for path in earlier}:
        with writing(folder):
            if not any(folder.iterdir()):
                folder.rmdir()
