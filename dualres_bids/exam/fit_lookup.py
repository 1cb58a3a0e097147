"""Find the subjects and the stored fits that a command's arguments stand for."""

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
    """Return the subjects of an output folder, or the one of a ``sub-X`` folder.

    The list is empty if ``path`` names a fit, or is no folder. Any other folder is refused.
    """
    with suppress(MissingInputError):
        find_fit(path)  # A fit's prefix wins over a folder of the same name.
        return []
    if not path.is_dir():
        return []
    label = path.name.removeprefix("sub-")
    lies_in_output = path.name.startswith("sub-") and label in subjects_in(path.parent)
    labels = subjects_in(path)
    if lies_in_output and not labels:
        return [(path.parent.resolve(), label)]
    if not labels:
        raise NothingMatchedError.at(
            path, "this is no output; give the top folder of `dualres exam` or of the app."
        )
    return [(path.resolve(), label) for label in labels]


def fits_at(paths: Sequence[Path]) -> list[FitPaths]:
    """Return each fit that ``paths`` name, and all the fits of each folder that they name."""
    fits: dict[Path, FitPaths] = {}
    for path in paths:
        subjects = subjects_at(path)
        in_folder: list[FitPaths] = [
            fit for root, label in subjects for fit in fits_of(root / f"sub-{label}")
        ]
        if subjects and not in_folder:
            raise NothingMatchedError.at(path, "it holds no finished fit; see `dualres status`.")
        for fit in in_folder or [find_fit(path)]:
            file = fit.prefix.parent.resolve() / fit.path("fit").name
            if file in fits:
                raise ParameterError.at(path, "this fit is named twice; name each once.")
            fits[file] = fit
    return list(fits.values())


def by_subject(fits: Sequence[FitPaths]) -> dict[Address, list[str]]:
    """Return the keys of the fits that lie in a subject's output, by the subject.

    The subjects are sorted, which is the order in which all commands take their locks.
    """
    keys: dict[Address, list[str]] = {}
    for paths in fits:
        if isinstance(paths, BidsPaths):
            keys.setdefault(SubjectFolder.address(paths), []).append(paths.key)
    return dict(sorted(keys.items()))


def published_as(files: Sequence[Path]) -> FitPaths | None:
    """Return the paths of the published fit whose stored files these are.

    It returns ``None`` for any other files, such as those in the work folders of Nipype nodes.
    """
    try:
        paths = find_fit(files[0])
    except MissingInputError:
        return None
    return paths if stored_files(paths) == list(files) else None
