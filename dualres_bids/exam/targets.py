"""The stored fits that a command's arguments stand for."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ..datasets.layout.paths import BidsPaths, FitPaths, find_fit, fits_of
from ..errors import MissingInputError, NothingMatchedError, ParameterError
from .folder import SubjectFolder, subjects_in
from .manifest import stored_files

#: An output folder, and the label of a subject in it.
Address = tuple[Path, str]


def subjects_at(path: Path) -> list[Address]:
    """The subjects of an output folder, or the one of a ``sub-X`` folder; else none."""
    with suppress(MissingInputError):
        find_fit(path)  # A folder may have the name of a prefix.
        return []
    if not path.is_dir():
        return []
    label = path.name.removeprefix("sub-")
    if label != path.name and label in subjects_in(path.parent) and not subjects_in(path):
        return [(path.parent.resolve(), label)]
    if not (labels := subjects_in(path)):
        raise NothingMatchedError.at(
            path, "this is no output; give the top folder of `dualres exam` or of the app."
        )
    return [(path.resolve(), label) for label in labels]


def fits_at(paths: Sequence[Path]) -> list[FitPaths]:
    """Each fit that is named, and all those of a folder that is."""
    fits: dict[Path, FitPaths] = {}
    for path in paths:
        subjects = subjects_at(path)
        own: list[FitPaths] = [
            n for root, label in subjects for n in fits_of(root / f"sub-{label}")
        ]
        if subjects and not own:
            raise NothingMatchedError.at(path, "it holds no finished fit; see `dualres status`.")
        for names in own or [find_fit(path)]:
            file = names.prefix.parent.resolve() / names.path("fit").name
            if fits.setdefault(file, names) is not names:
                raise ParameterError.at(path, "this fit is named twice; name each once.")
    return list(fits.values())


def by_subject(fits: Sequence[FitPaths]) -> dict[Address, list[str]]:
    """The keys of those fits that lie in a subject's output, in the order for taking the locks."""
    keys: dict[Address, list[str]] = {}
    for names in fits:
        if isinstance(names, BidsPaths):
            keys.setdefault(SubjectFolder.address(names), []).append(names.key)
    return dict(sorted(keys.items()))


def published_as(files: Sequence[Path]) -> FitPaths | None:
    """The names of the fit whose stored files these are, unless they are the results of nodes."""
    try:
        names = find_fit(files[0])
    except MissingInputError:
        return None
    return names if stored_files(names) == list(files) else None
