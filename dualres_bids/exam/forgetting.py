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
from .decisions import FitDecisions, in_words, site_of
from .folder import SubjectFolder
from .history import drop_history

#: What can be dropped. The threshold stands for all options, and unused for what is not applied.
Kind = Literal["threshold", "title", "lesion", "areas", "findings", "unused"]


def _in_use(folder: SubjectFolder, name: str) -> FitDecisions:
    """Those of the decisions under this ``name`` that a fit has been given."""
    key = next((key for key in folder.keys if without_space(key) == name), None)
    if not key:
        return FitDecisions()
    decided = folder.decisions.of(key)
    product = folder.manifest.fits.get(key)
    unused = []
    with suppress(DataError, MissingInputError):
        changes = load(folder.paths(key).path("summary"), Summary).changes or []
        unused = [change.edit for change in changes if change.is_meaningless]
    return replace(
        decided,
        edits=[edit for edit in decided.edits if edit not in unused],
        files=[option for option in decided.files if product and option in product.given_files],
    )


def _without(decided: FitDecisions, kinds: Collection[Kind]) -> FitDecisions:
    return FitDecisions(
        options={} if "threshold" in kinds else decided.options,
        title=None if "title" in kinds else decided.title,
        edits=[] if "areas" in kinds else decided.edits,
        files=[] if "threshold" in kinds else decided.files,
        template=decided.template,
    )


def _forget_for_fit(folder: SubjectFolder, name: str, kinds: Collection[Kind]) -> list[str]:
    """Return what was dropped, in words."""
    before = folder.decisions.fits.get(name, FitDecisions())
    after = _without(_in_use(folder, name) if "unused" in kinds else before, kinds)
    folder.decisions.set(name, after)
    for key, product in folder.manifest.fits.items():
        # Only a run can tell what the fit has without that file.
        dropped = set(before.files) - set(after.files)
        if without_space(key) == name and dropped & set(product.given_files):
            product.withdrawn = product.withdrawn or "file-dropped"
    return [f"{words} of {name}" for words in in_words(before) if words not in in_words(after)]


def forget(
    folder: SubjectFolder, keys: Sequence[str] | None, kinds: Collection[Kind], console: Console
) -> None:
    """Drop these kinds of decision, for the fits with these keys or else for the whole subject."""
    lesions = folder.decisions.lesions
    dropped = []
    for name in list(folder.decisions.fits) if keys is None else map(without_space, keys):
        dropped += _forget_for_fit(folder, name, kinds)
    for site in sorted(lesions if keys is None else lesions.keys() & map(site_of, keys)):
        unused = site not in map(site_of, folder.keys)
        if "lesion" in kinds or ("unused" in kinds and unused):
            del lesions[site]
            dropped.append(f"the lesion of {site}" if site else "the lesion")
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
