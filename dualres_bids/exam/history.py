"""The steps of a review, which can be undone one by one, also after the server has stopped."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace

from ..errors import DualresError, ParameterError
from ..files import digest_of_values, writing
from ..records.codec import encode
from ..records.findings import Summary
from ..records.store import load, save
from .console import Console
from .deciding import apply_to_all
from .decisions import Decisions, GivenLesion, lesion_scope
from .folder import SubjectFolder
from .pages import update_page_status

#: Older steps than these are dropped, and can no longer be undone.
_MAX_STEPS = 100
#: How the name of the history's file ends.
_RECORD = "history.json"


@dataclass(frozen=True)
class Step:
    """One change that a reader made.

    ``words`` describe it. ``before`` has the decisions before it, and ``after`` is the digest of
    the decisions and posteriors after it. ``found`` has each fit's `Origin.found_lesion` from
    before the step, by the fit's key.
    """

    words: str
    before: Decisions
    after: str
    found: dict[str, dict[str, str]]


@dataclass
class History:
    """The ``steps`` of a review, from the oldest on."""

    steps: list[Step] = field(default_factory=list)


def _digest(folder: SubjectFolder) -> str:
    """Digest the decisions and the posteriors. An undo needs this digest to be unchanged."""
    posteriors = {key: entry.posterior for key, entry in folder.manifest.fits.items()}
    return digest_of_values(encode(folder.decisions), posteriors)


def undoable_steps(folder: SubjectFolder) -> list[Step]:
    """Return the steps that can be undone: none, once another command has decided or fitted."""
    with suppress(DualresError):
        steps = load(folder.record(_RECORD), History).steps
        if steps and steps[-1].after == _digest(folder):
            return steps
    return []


def _found_lesions(folder: SubjectFolder) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield the key and the `Origin.found_lesion` of each fit whose lesion an undo can restore.

    Such a fit has no decided lesion. It has either its dataset's lesion in one file, or no lesion
    at all.
    """
    for key, entry in folder.manifest.fits.items():
        lesion_files = entry.origin.found_lesion
        with suppress(DualresError):
            has_lesion = load(folder.paths(key).path("summary"), Summary).lesion is not None
            is_restorable = len(lesion_files) == 1 if lesion_files else not has_lesion
            if is_restorable and not entry.lesion:
                yield key, lesion_files


@contextmanager
def step(folder: SubjectFolder, words: str, continues: bool = False) -> Iterator[None]:
    """Record what the block decides as one step, which ``words`` describe.

    With ``continues``, it is merged with the last step if that has the same words.
    """
    steps = undoable_steps(folder)
    before = deepcopy(folder.decisions)
    found_lesions = dict(_found_lesions(folder))
    yield
    if folder.decisions == before:
        return
    if continues and steps and steps[-1].words == words:
        before = steps.pop().before
    steps.append(Step(words, before, _digest(folder), found_lesions))
    save(folder.record(_RECORD), History(steps[-_MAX_STEPS:]))


def _lesions_to_restore(folder: SubjectFolder, last: Step) -> dict[str, GivenLesion]:
    """Return the dataset's lesion for each `lesion_scope` that had none decided before the step.

    A scope is included only if all its fits had the same lesion, in a file that has not changed
    since.
    """
    lesions = {}
    for scope in folder.decisions.lesions.keys() - last.before.lesions.keys():
        of_fits = [
            last.found.get(key) for key in folder.manifest.fits if lesion_scope(key) == scope
        ]
        if not of_fits or any(other != of_fits[0] for other in of_fits):
            continue
        lesion_files = of_fits[0]
        if lesion_files is None:
            continue
        if folder.digests_of(folder.root / place for place in lesion_files) == lesion_files:
            lesions[scope] = GivenLesion(next(iter(lesion_files), None))
    return lesions


def undo(folder: SubjectFolder, console: Console) -> str:
    """Take back the last step, and return its words."""
    if not (steps := undoable_steps(folder)):
        raise ParameterError("There is nothing to undo.")
    last = steps.pop()
    restored = _lesions_to_restore(folder, last)
    folder.decisions = replace(last.before, lesions=last.before.lesions | restored)
    apply_to_all(folder, console)
    # The dataset's lesions were entered as decisions only so that `apply_to_all` would apply them.
    # Record them as the dataset's again.
    if restored:
        folder.decisions = last.before
        for key, entry in folder.manifest.fits.items():
            if lesion_scope(key) in restored:
                entry.lesion = ""
                entry.origin.found_lesion = last.found[key]
        folder.save()
        update_page_status(folder)
    save(folder.record(_RECORD), History(steps))
    return last.words


def drop_history(folder: SubjectFolder) -> None:
    """Remove the steps, which hold copies of earlier decisions and findings."""
    file = folder.record(_RECORD)
    with writing(file):
        file.unlink(missing_ok=True)
