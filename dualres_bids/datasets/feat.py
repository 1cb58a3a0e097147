"""First-level FEAT directories."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from ..errors import DataError, MissingInputError, ParameterError
from ..files import PathLike, require_file
from ..model.checks.inputs import SMOOTHING_EFFECT
from ..notices import Code, Notice
from .contrasts import same_name


@dataclass(frozen=True)
class FeatRun:
    """One contrast of a FEAT directory. ``transform`` leads from ``reference`` to ``anat``."""

    statistic: Path
    dof: float | None
    mask: Path | None
    reference: Path | None
    transform: Path | None
    anat: Path | None
    notices: list[Notice]
    name: str


def _image(stem: Path) -> Path | None:
    paths = (stem.with_name(stem.name + extension) for extension in (".nii.gz", ".nii", ".hdr"))
    return next((path for path in paths if path.exists() or path.is_symlink()), None)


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


def contrast_names(folder: Path) -> dict[int, str]:
    """The t contrasts by number. One without a name goes by its number."""
    maps = (re.match(r"[zt]stat(\d+)\.", path.name) for path in folder.glob("stats/*"))
    names = {int(match[1]): match[1] for match in maps if match}
    if not names:
        raise MissingInputError(
            f"{folder}: there is no stats/zstat1; give an image, or a first-level FEAT directory "
            "whose analysis has finished."
        )
    if os.path.lexists(folder / "design.con"):
        pairs = re.findall(r"^/ContrastName(\d+)(.*)$", _text(folder / "design.con"), re.MULTILINE)
        names |= {int(number): name.strip().strip('"').strip() or number for number, name in pairs}
    return dict(sorted(names.items()))


def _choose(folder: Path, contrast: str | None) -> int:
    names = contrast_names(folder)
    if contrast is None:
        matches = list(names)
    else:
        matches = [number for number, name in names.items() if name == contrast]
        matches = matches or [number for number in names if str(number) == contrast]
        matches = matches or [number for number, name in names.items() if same_name(name, contrast)]
    if len(matches) != 1:
        listing = ", ".join(f"{number} ({name})" for number, name in names.items())
        problem = "several contrasts match" if matches else f"there is no contrast {contrast!r}"
        raise ParameterError(f"{folder}: {problem}; choose with --contrast among {listing}.")
    return matches[0]


def read_feat(folder: PathLike, contrast: str | None = None) -> FeatRun:
    """Find the files of a contrast, given by name or number (or not at all, if there is one)."""
    folder = Path(folder)
    if setting(folder, "fmri(level)") not in ("", "1"):
        raise DataError(
            f"{folder}: this is a higher-level analysis, whose z maps grow with the number of "
            "runs; give the first-level directories."
        )
    number, dof = _choose(folder, contrast), None
    statistic = _image(folder / "stats" / f"zstat{number}")
    if not statistic:
        statistic = _image(folder / "stats" / f"tstat{number}")
        if not statistic:
            raise MissingInputError(f"{folder}: stats/zstat{number} is missing; run FEAT again.")
        try:
            dof = float(_text(folder / "stats" / "dof"))
        except ValueError:
            raise DataError(f"{folder / 'stats' / 'dof'}: not a number; run FEAT again.") from None
    notices = []
    if (smoothing := setting(folder, "fmri(smooth)")).strip("0."):
        notices.append(
            Notice(
                Code.SMOOTHED,
                f"{folder.name} was smoothed by FEAT ({smoothing} mm){SMOOTHING_EFFECT}; run FEAT "
                "again without smoothing.",
            )
        )
    matrix, anat = folder / "reg" / "example_func2highres.mat", _image(folder / "reg" / "highres")
    registered = matrix.exists() or matrix.is_symlink()
    if registered and not anat:
        raise MissingInputError(
            f"{folder}: reg/highres is missing, and {matrix.name} has no meaning without it; "
            "restore that image."
        )
    reference = _image(folder / "example_func")
    reference = reference if reference and reference.exists() else None
    transform, anat = (matrix, anat) if registered else (None, None)
    return FeatRun(
        statistic,
        dof,
        _image(folder / "mask"),
        reference,
        transform,
        anat,
        notices,
        contrast_names(folder)[number],
    )
