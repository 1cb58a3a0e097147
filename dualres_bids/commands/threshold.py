"""``dualres threshold`` and ``dualres forget``."""

from collections.abc import Collection, Sequence
from pathlib import Path

from ..datasets.layout.paths import BidsPaths, FitPaths
from ..errors import ParameterError
from ..exam.console import Console
from ..exam.currency import outdated_notices
from ..exam.deciding import Wish, decide
from ..exam.folder import SubjectFolder
from ..exam.forgetting import Kind, forget
from ..exam.loose import decide_loose, forget_loose
from ..exam.targets import Address, by_subject, fits_at, subjects_at


def _require_suitable(fits: Sequence[FitPaths], wish: Wish, output: Path | None) -> None:
    of_one_fit = {"--title": wish.title, "--reject": wish.reject, "--accept": wish.accept}
    for flag, given in (of_one_fit | {"--output": output}).items():
        if given and len(fits) > 1:
            raise ParameterError(f"{flag} is for one fit, and there are {len(fits)}; name one.")
    personal = (name for name in ("lesion_mask", "anat") if isinstance(wish.given.get(name), Path))
    if (any(personal) or wish.given.get("handedness")) and len(subjects := by_subject(fits)) > 1:
        raise ParameterError(
            f"One lesion, anatomy or handedness cannot serve {len(subjects)} subjects; name the "
            "fits of one."
        )


def _copy(stored: FitPaths, wish: Wish, output: Path, console: Console) -> Path:
    """A copy is no longer its subject's. If that fit was out of date, the copy says so for good."""
    if not isinstance(stored, BidsPaths):
        return decide_loose(stored, wish, FitPaths(output), console)
    address = SubjectFolder.address(stored)
    with SubjectFolder.held(*address, "dualres threshold", console, if_writable=True) as folder:
        notices = outdated_notices(folder, stored.key)
        return decide_loose(stored, wish, FitPaths(output), console, notices)


def run_threshold(paths: Sequence[Path], wish: Wish, output: Path | None, console: Console) -> None:
    """Decide the fits at ``paths`` again, or write a copy of the one under ``output``."""
    fits = fits_at(paths)
    _require_suitable(fits, wish, output)
    if output:
        console.conclude(_copy(fits[0], wish, output, console))
        return
    for address, keys in (subjects := by_subject(fits)).items():
        if len(subjects) > 1:
            console.say(f"sub-{address[1]}:")
        with SubjectFolder.held(*address, "dualres threshold", console) as folder:
            decide(folder, keys, wish, console)
    for names in (names for names in fits if not isinstance(names, BidsPaths)):
        summary = decide_loose(names, wish, names, console)
        console.conclude(summary, names.prefix.name if fits[1:] else "")


def run_forget(paths: Sequence[Path], kinds: Collection[Kind], console: Console) -> None:
    """Drop decisions: those of each fit that is named, and all of a folder's one subject."""
    whole = {path: subjects_at(path) for path in paths}
    for path, subjects in whole.items():
        if len(subjects) > 1:
            raise ParameterError.at(
                path, f"it has {len(subjects)} subjects; give each sub- folder."
            )
    fits = fits_at([path for path in paths if not whole[path]])
    chosen: dict[Address, list[str] | None] = {**by_subject(fits)}
    chosen |= {address: None for subjects in whole.values() for address in subjects}
    for address, keys in chosen.items():
        with SubjectFolder.held(*address, "dualres forget", console) as folder:
            forget(folder, keys, kinds, console)
    for names in (names for names in fits if not isinstance(names, BidsPaths)):
        console.conclude(forget_loose(names, kinds, console), names.prefix.name)
