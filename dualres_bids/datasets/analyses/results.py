"""Finished analyses of any tool: FEAT directories, SPM folders and AFNI buckets."""

import re
from contextlib import suppress
from pathlib import Path

from ...errors import DualresError, ParameterError
from ...files import PathLike
from ...images import afni
from ...images.formats import open_image, split_selector
from ...images.statistics import declared
from ..design.contrasts import same_name
from . import feat, spm
from .analysis import Analysis


def is_analysis(path: Path) -> bool:
    """Whether ``path`` is a folder, or a file that names its contrasts, and not a plain map."""
    with suppress(DualresError):  # Whoever reads the map reports what is wrong with it.
        return path.is_dir() or bool(contrast_names(path))
    return False


def contrast_names(path: Path) -> dict[int, str]:
    """The names of the t contrasts by their numbers. In a bucket, those are the sub-bricks'."""
    if path.is_dir():
        return (spm if spm.is_results(path) else feat).contrast_names(path)
    image = open_image(path, series=True)
    name_in_header = declared(image).contrast if len(image.blocks) == 1 else ""
    if not name_in_header:
        return afni.contrasts_in(image)
    spm_number = re.search(r"spmT_(\d+)", path.name)
    return {int(spm_number[1]) if spm_number else 1: name_in_header}


def _choose(path: Path, names: dict[int, str], contrast: str | None) -> int:
    """The number of the one contrast that matches: by its name, its number, or a similar name."""
    matches = list(names)
    if contrast is not None:
        plain = afni.contrast_name(contrast)
        matches = [number for number, name in names.items() if name == contrast]
        matches = matches or [n for n in names if contrast.isdecimal() and n == int(contrast)]
        matches = matches or [number for number, name in names.items() if same_name(name, plain)]
    if len(matches) != 1:
        listing = ", ".join(f"{number} ({name})" for number, name in names.items())
        problem = "several contrasts match" if matches else f"there is no contrast {contrast!r}"
        raise ParameterError.at(path, f"{problem}; choose with --contrast among {listing}.")
    return matches[0]


def read_analysis(path: PathLike, contrast: str | int | None = None) -> Analysis:
    """Find the files of a contrast, given by name or number (or not at all, if there is one)."""
    path = Path(path)
    names = contrast_names(path)
    if not path.is_dir() and split_selector(path)[1]:
        return Analysis(names.get(0, "0"), path)
    number = contrast if isinstance(contrast, int) else _choose(path, names, contrast)
    if path.is_dir():
        return (spm if spm.is_results(path) else feat).read_contrast(path, number)
    is_one_volume = len(open_image(path, series=True).blocks) == 1
    return Analysis(
        names[number], path if is_one_volume else path.with_name(f"{path.name}[{number}]")
    )
