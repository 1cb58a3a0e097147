"""First-level FEAT directories."""

import os
import re
from pathlib import Path

import numpy as np

from ...errors import DataError, DualresError, MissingInputError
from ...files import require_file
from ...images.headers import peek
from ...images.spaces import is_template, space_in
from ...images.statistics import IS_Z
from ...images.transforms import read_transform
from ...model.checks.inputs import SMOOTHING_EFFECT
from ...notices import Code, Notice
from .analysis import Analysis, image_at


def _read_text(path: Path) -> str:
    """A file's text. FEAT writes in the locale's encoding, so invalid UTF-8 is replaced."""
    return require_file(path).read_bytes().decode("utf-8", "replace").replace("\r", "")


def setting(folder: Path, name: str) -> str:
    """A value of ``design.fsf``, such as ``fmri(smooth)``, or an empty string."""
    if not os.path.lexists(folder / "design.fsf"):
        return ""
    match = re.search(
        rf"^set {re.escape(name)}\s+(.*)$", _read_text(folder / "design.fsf"), re.MULTILINE
    )
    return match[1].strip().strip('"') if match else ""


def input_name(folder: Path) -> str:
    """The name of the run from which the directory was made, or an empty string."""
    return setting(folder, "feat_files(1)").rpartition("/")[2]


def contrast_names(folder: Path) -> dict[int, str]:
    """The names of the t contrasts by their numbers. One without a name goes by its number."""
    maps = (re.match(r"[zt]stat(\d+)\.", path.name) for path in folder.glob("stats/*"))
    names = {int(match[1]): match[1] for match in maps if match}
    is_higher_level = False
    if names or folder.suffix == ".gfeat":
        is_higher_level = setting(folder, "fmri(level)") not in ("", "1")
    if is_higher_level:
        raise DataError.at(
            folder,
            "this is a higher-level analysis, whose z maps grow with the number of runs; give the "
            "first-level directories.",
        )
    if not names:
        raise MissingInputError.at(
            folder,
            "there is no stats/zstat1; give an image, a folder of SPM's results, or a first-level "
            "FEAT directory whose analysis has finished.",
        )
    if os.path.lexists(folder / "design.con"):
        pairs = re.findall(
            r"^/ContrastName(\d+)(.*)$", _read_text(folder / "design.con"), re.MULTILINE
        )
        names |= {int(number): name.strip().strip('"').strip() or number for number, name in pairs}
    return dict(sorted(names.items()))


def _is_stand_in(matrix: Path, statistic: Path, anat: Path | None) -> bool:
    """Whether the matrix is the identity that people copy in to get past FEAT's registration."""
    if not anat:
        in_world = read_transform(matrix, peek(statistic), None, "world")["world"]
        return np.allclose(in_world, np.eye(4))
    readings = read_transform(matrix, peek(statistic), peek(anat))
    is_identity_in_world = np.allclose(readings.get("world", 0), np.eye(4), atol=1e-3)
    is_identity_for_flirt = np.allclose(readings.get("flirt", 0), np.eye(4), atol=1e-3)
    return is_identity_in_world and not is_identity_for_flirt


def _registration(folder: Path, statistic: Path) -> tuple[Path | None, Path | None, list[Notice]]:
    """The matrix to the anatomical image and that image, if they are of use."""
    matrix = folder / "reg/example_func2highres.mat"
    anat = image_at(folder / "reg/highres")
    if not os.path.lexists(matrix):
        return None, None, []
    try:
        stand_in = _is_stand_in(matrix, statistic, anat)
    except DualresError:  # The fit names what is wrong with these files.
        stand_in = False
    if anat and not stand_in:
        return matrix, anat, []
    if stand_in and not anat:
        return None, None, []
    cause = (
        "is an identity that only stands in for a registration"
        if stand_in
        else "has no meaning without reg/highres, which is missing"
    )
    message = f"{matrix.name} of {folder.name} is not used, since it {cause}."
    return None, None, [Notice(Code.TRANSFORMS_UNUSED, message, matrix.name)]


def _statistic(folder: Path, number: int) -> tuple[Path, float | None]:
    """A contrast's z map, or else its t map, with the ``dof`` that `Analysis` takes."""
    if z_map := image_at(folder / f"stats/zstat{number}"):
        return z_map, IS_Z
    t_map = image_at(folder / f"stats/tstat{number}")
    if not t_map:
        raise MissingInputError.at(folder, f"stats/zstat{number} is missing; run FEAT again.")
    if not os.path.lexists(folder / "stats/dof"):
        return t_map, None
    try:
        return t_map, float(_read_text(folder / "stats/dof"))
    except ValueError:
        raise DataError.at(folder / "stats/dof", "not a number; run FEAT again.") from None


def read_contrast(folder: Path, number: int) -> Analysis:
    """The files of one contrast."""
    statistic, dof = _statistic(folder, number)
    space = space_in(folder.name) or space_in(input_name(folder))
    # No rigid motion leads from a template's space to the patient's anatomy.
    transform, anat, notices = (
        (None, None, []) if is_template(space) else _registration(folder, statistic)
    )
    fwhm = setting(folder, "fmri(smooth)")
    if fwhm.strip("0."):
        message = (
            f"{folder.name} was smoothed by FEAT ({fwhm} mm){SMOOTHING_EFFECT}; run FEAT "
            "again without smoothing."
        )
        notices.append(Notice(Code.SMOOTHED, message, folder.name))
    reference = image_at(folder / "example_func")
    return Analysis(
        name=contrast_names(folder)[number],
        statistic=statistic,
        dof=dof,
        mask=image_at(folder / "mask"),
        reference=reference if reference and reference.exists() else None,
        transform=transform,
        anat=anat,
        space=space,
        notices=notices,
    )
