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


def _text(path: Path) -> str:
    """FEAT writes names in the locale's encoding, whichever that was."""
    return require_file(path).read_bytes().decode("utf-8", "replace").replace("\r", "")


def setting(folder: Path, name: str) -> str:
    """A value of ``design.fsf``, such as ``fmri(smooth)``, or an empty string."""
    if not os.path.lexists(folder / "design.fsf"):
        return ""
    match = re.search(
        rf"^set {re.escape(name)}\s+(.*)$", _text(folder / "design.fsf"), re.MULTILINE
    )
    return match[1].strip().strip('"') if match else ""


def input_name(folder: Path) -> str:
    """The name of the run from which the directory was made, or an empty string."""
    return setting(folder, "feat_files(1)").rpartition("/")[2]


def contrast_names(folder: Path) -> dict[int, str]:
    """The t contrasts by number. One without a name goes by its number."""
    maps = (re.match(r"[zt]stat(\d+)\.", path.name) for path in folder.glob("stats/*"))
    names = {int(match[1]): match[1] for match in maps if match}
    if (names or folder.suffix == ".gfeat") and setting(folder, "fmri(level)") not in ("", "1"):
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
        pairs = re.findall(r"^/ContrastName(\d+)(.*)$", _text(folder / "design.con"), re.MULTILINE)
        names |= {int(number): name.strip().strip('"').strip() or number for number, name in pairs}
    return dict(sorted(names.items()))


def _is_stand_in(matrix: Path, statistic: Path, anat: Path | None) -> bool:
    """Whether the matrix is the identity that people copy in to get past FEAT's registration."""
    if not anat:
        return np.allclose(
            read_transform(matrix, peek(statistic), None, "world")["world"], np.eye(4)
        )
    readings = read_transform(matrix, peek(statistic), peek(anat))
    identities = [
        np.allclose(readings.get(key, 0), np.eye(4), atol=1e-3) for key in ("world", "flirt")
    ]
    return identities == [True, False]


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


def read_contrast(folder: Path, number: int) -> Analysis:
    """The files of one contrast."""
    statistic = image_at(folder / f"stats/zstat{number}")
    dof = None
    if statistic:
        dof = IS_Z
    elif not (statistic := image_at(folder / f"stats/tstat{number}")):
        raise MissingInputError.at(folder, f"stats/zstat{number} is missing; run FEAT again.")
    elif os.path.lexists(folder / "stats/dof"):
        try:
            dof = float(_text(folder / "stats/dof"))
        except ValueError:
            raise DataError.at(folder / "stats/dof", "not a number; run FEAT again.") from None
    space = space_in(folder.name) or space_in(input_name(folder))
    # No rigid motion leads from a template's space to the patient's anatomy.
    transform, anat, notices = (
        (None, None, []) if is_template(space) else _registration(folder, statistic)
    )
    if (smoothing := setting(folder, "fmri(smooth)")).strip("0."):
        message = (
            f"{folder.name} was smoothed by FEAT ({smoothing} mm){SMOOTHING_EFFECT}; run FEAT "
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
