"""``dualres threshold`` and ``dualres forget``."""

from collections.abc import Collection, Sequence
from pathlib import Path

from ..datasets.layout.paths import BidsPaths, FitPaths
from ..errors import ParameterError
from ..exam.console import Console
from ..exam.deciding import DecisionRequest, decide
from ..exam.fit_lookup import Address, by_subject, fits_at, subjects_at
from ..exam.folder import SubjectFolder
from ..exam.forgetting import DecisionKind, forget
from ..exam.prefix_fits import decide_under_prefix, forget_under_prefix
from ..exam.staleness import outdated_notices


def _require_suitable(
    fits: Sequence[FitPaths], request: DecisionRequest, output: Path | None
) -> None:
    """Refuse an option that applies to one fit or one person, if several are named."""
    for_one_fit = {
        "--title": request.title,
        "--reject": request.reject,
        "--accept": request.accept,
        "--output": output,
    }
    for flag, given in for_one_fit.items():
        if given and len(fits) > 1:
            raise ParameterError(f"{flag} is for one fit, and there are {len(fits)}; name one.")
    gives_image = any(isinstance(request.given.get(name), Path) for name in ("lesion_mask", "anat"))
    if not (gives_image or request.given.get("handedness")):
        return
    subjects = by_subject(fits)
    if len(subjects) > 1:
        raise ParameterError(
            f"One lesion, anatomy or handedness cannot serve {len(subjects)} subjects; name the "
            "fits of one."
        )


def _copy(stored: FitPaths, request: DecisionRequest, output: Path, console: Console) -> Path:
    """Write a copy of a fit with new decisions under ``output``, and return its summary's path.

    The copy is not part of the subject's output. If the fit was out of date, the copy keeps a
    permanent warning of that.
    """
    if not isinstance(stored, BidsPaths):
        return decide_under_prefix(stored, request, FitPaths(output), console)
    address = SubjectFolder.address(stored)
    with SubjectFolder.held(*address, "dualres threshold", console, if_writable=True) as folder:
        notices = outdated_notices(folder, stored.key)
        return decide_under_prefix(stored, request, FitPaths(output), console, notices)


def run_threshold(
    paths: Sequence[Path], request: DecisionRequest, output: Path | None, console: Console
) -> None:
    """Decide the fits at ``paths`` again, or write a copy of the one under ``output``."""
    fits = fits_at(paths)
    _require_suitable(fits, request, output)
    if output:
        console.conclude(_copy(fits[0], request, output, console))
        return
    subjects = by_subject(fits)
    for address, keys in subjects.items():
        if len(subjects) > 1:
            console.say(f"sub-{address[1]}:")
        with SubjectFolder.held(*address, "dualres threshold", console) as folder:
            decide(folder, keys, request, console)
    for fit in fits:
        if not isinstance(fit, BidsPaths):
            summary = decide_under_prefix(fit, request, fit, console)
            console.conclude(summary, fit.prefix.name if len(fits) > 1 else "")


def run_forget(paths: Sequence[Path], kinds: Collection[DecisionKind], console: Console) -> None:
    """Drop decisions: those of each fit that is named, and all of a folder's one subject."""
    subjects_by_path = {path: subjects_at(path) for path in paths}
    for path, subjects in subjects_by_path.items():
        if len(subjects) > 1:
            raise ParameterError.at(
                path, f"it has {len(subjects)} subjects; give each sub- folder."
            )
    fits = fits_at([path for path in paths if not subjects_by_path[path]])
    # In place of keys, ``None`` stands for the whole subject.
    keys_by_subject: dict[Address, list[str] | None] = {**by_subject(fits)}
    keys_by_subject |= {
        address: None for subjects in subjects_by_path.values() for address in subjects
    }
    for address, keys in keys_by_subject.items():
        with SubjectFolder.held(*address, "dualres forget", console) as folder:
            forget(folder, keys, kinds, console)
    for fit in fits:
        if not isinstance(fit, BidsPaths):
            console.conclude(forget_under_prefix(fit, kinds, console), fit.prefix.name)
