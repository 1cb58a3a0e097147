"""Folders of SPM's results. The headers of its t maps name the contrasts."""

import re
from pathlib import Path

from ...errors import MissingInputError
from ...images.formats import open_image
from ...images.statistics import declared
from .analysis import Analysis, image_at


def is_results(folder: Path) -> bool:
    """Whether SPM wrote ``folder``."""
    return (folder / "SPM.mat").exists() or any(folder.glob("spmT_[0-9]*"))


def _t_maps(folder: Path) -> dict[int, Path]:
    """The folder's t maps by their numbers."""
    matches = (re.match(r"spmT_(\d+)(?=\.)", path.name) for path in sorted(folder.iterdir()))
    images = {int(match[1]): image_at(folder / match[0]) for match in matches if match}
    return {number: path for number, path in images.items() if path}


def contrast_names(folder: Path) -> dict[int, str]:
    """The names of the t contrasts by their numbers. One without a name goes by its number."""
    if not (maps := _t_maps(folder)):
        raise MissingInputError.at(
            folder, "there is no spmT_0001 or other t map; define a t contrast in SPM's Results."
        )
    names = {number: declared(open_image(path)).contrast for number, path in maps.items()}
    return {number: name or str(number) for number, name in names.items()}


def read_contrast(folder: Path, number: int) -> Analysis:
    """The files of one contrast."""
    name = contrast_names(folder)[number]
    return Analysis(name, _t_maps(folder)[number], mask=image_at(folder / "mask"))
