"""Drop a subject's decisions, and bring its stored fits in line."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Literal

from ..datasets.layout.paths import without_space
from ..errors import DataError, MissingInputError
from ..records.findings import Summary
from ..records.store import load
from .console import Console
from .deciding import apply_to_all, renew_reports
from .decisions import FitDecisions, in_words, lesion_scope
from .folder import SubjectFolder
from .history import drop_history

#: What can be dropped. "threshold" stands for all options, and "unused" for what is not applied.
DecisionKind = Literal["threshold", "title", "lesion", "areas", "findings", "unused"]


def _in_use(folder: SubjectFolder, name: str) -> FitDecisions:
    """Return the decisions under ``name``, a key without its space, that a fit still uses."""
    key = next((key for key in folder.keys if without_space(key) == name), None)
    if not key:
        return FitDecisions()
    decided = folder.decisions.of(key)
    entry = folder.manifest.fits.get(key)
    unused = []
    with suppress(DataError, MissingInputError):
        changes = load(folder.paths(key).path("summary"), Summary).changes or []
        unused = [change.edit for change in changes if change.is_obsolete]
    return replace(
        decided,
        edits=[edit for edit in decided.edits if edit not in unused],
        files=[option for option in decided.files if entry and option in entry.given_files],
    )


def _without(decided: FitDecisions, kinds: Collection[DecisionKind]) -> FitDecisions:
    return FitDecisions(
        options={} if "threshold" in kinds else decided.options,
        title=None if "title" in kinds else decided.title,
        edits=[] if "areas" in kinds else decided.edits,
        files=[] if "threshold" in kinds else decided.files,
        template=decided.template,
    )


def _forget_for_fit(folder: SubjectFolder, name: str, kinds: Collection[DecisionKind]) -> list[str]:
    """Drop these kinds of decision for one fit, and return what was dropped in words.

    ``name`` is the fit's key without its space.
    """
    before = folder.decisions.fits.get(name, FitDecisions())
    candidates = _in_use(folder, name) if "unused" in kinds else before
    after = _without(candidates, kinds)
    folder.decisions.set(name, after)
    dropped_files = set(before.files) - set(after.files)
    for key, entry in folder.manifest.fits.items():
        if without_space(key) == name and dropped_files & set(entry.given_files):
            # Only fitting again can give the result without that file.
            entry.withdrawn = entry.withdrawn or "file-dropped"
    return [f"{words} of {name}" for words in in_words(before) if words not in in_words(after)]


def forget(
    folder: SubjectFolder,
    keys: Sequence[str] | None,
    kinds: Collection[DecisionKind],
    console: Console,
) -> None:
    """Drop these kinds of decision, for the fits with these keys or else for the whole subject."""
    lesions = folder.decisions.lesions
    if keys is None:
        fit_names = list(folder.decisions.fits)
        scopes = sorted(lesions)
    else:
        fit_names = [without_space(key) for key in keys]
        scopes = sorted(lesions.keys() & map(lesion_scope, keys))
    dropped = []
    for name in fit_names:
        dropped += _forget_for_fit(folder, name, kinds)
    for scope in scopes:
        is_unused = scope not in map(lesion_scope, folder.keys)
        if "lesion" in kinds or ("unused" in kinds and is_unused):
            del lesions[scope]
            dropped.append(f"the lesion of {scope}" if scope else "the lesion")
    if keys is None and "threshold" in kinds and folder.decisions.handedness:
        dropped.append(f"--handedness {folder.decisions.handedness}")
        folder.decisions.handedness = None
    if keys is None and "findings" in kinds and folder.decisions.findings:
        dropped.append("the edited findings")
        folder.decisions.findings = None
    apply_to_all(folder, console)
    drop_history(folder)
    renew_reports(folder, console)
    console.say(f"{folder.name}: dropped {'; '.join(dropped) or 'nothing'}.")
