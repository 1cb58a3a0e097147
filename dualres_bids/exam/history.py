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
from .decisions import Decisions, GivenLesion, site_of
from .folder import SubjectFolder
from .pages import post_standing

_MOST_STEPS = 100


@dataclass(frozen=True)
class Step:
    """A change in ``words``, with the decisions ``before`` it, and the digest of all ``after`` it.

    ``found`` has, by each fit's key, the files of the lesion that its data had by themselves.
    """

    words: str
    before: Decisions
    after: str
    found: dict[str, dict[str, str]]


@dataclass
class History:
    """The ``steps``, from the oldest on."""

    steps: list[Step] = field(default_factory=list)


def _digest(folder: SubjectFolder) -> str:
    """A step can be undone only while the decisions and the posteriors are as it left them."""
    posteriors = {key: product.posterior for key, product in folder.manifest.fits.items()}
    return digest_of_values(encode(folder.decisions), posteriors)


def undoable_steps(folder: SubjectFolder) -> list[Step]:
    """There are none once another command has decided or fitted anything."""
    with suppress(DualresError):
        steps = load(folder.record("history.json"), History).steps
        if steps and steps[-1].after == _digest(folder):
            return steps
    return []


def _found_lesions(folder: SubjectFolder) -> Iterator[tuple[str, dict[str, str]]]:
    """For each fit that can get its data's lesion back: one file, or none."""
    for key, product in folder.manifest.fits.items():
        found = product.origin.found_lesion
        with suppress(DualresError):
            has_lesion = load(folder.paths(key).path("summary"), Summary).lesion is not None
            if not product.lesion and len(found) <= 1 and (found or not has_lesion):
                yield key, found


@contextmanager
def step(folder: SubjectFolder, words: str, continues: bool = False) -> Iterator[None]:
    """Record what the block decides. It may be one step with the last, which it ``continues``."""
    steps = undoable_steps(folder)
    before = deepcopy(folder.decisions)
    found = dict(_found_lesions(folder))
    yield
    if folder.decisions == before:
        return
    if continues and steps and steps[-1].words == words:
        before = steps.pop().before
    steps.append(Step(words, before, _digest(folder), found))
    save(folder.record("history.json"), History(steps[-_MOST_STEPS:]))


def _lesions_to_restore(folder: SubjectFolder, last: Step) -> dict[str, GivenLesion]:
    """By its site, the data's own lesion where a step was the first to give another."""
    lesions = {}
    for site in folder.decisions.lesions.keys() - last.before.lesions.keys():
        own = [last.found.get(key) for key in folder.manifest.fits if site_of(key) == site]
        found = own[0] if own and all(each == own[0] for each in own) else None
        if found is not None and folder.digests_of(map(folder.root.joinpath, found)) == found:
            lesions[site] = GivenLesion(next(iter(found), None))
    return lesions


def undo(folder: SubjectFolder, console: Console) -> str:
    """Take back the last step, and return its words."""
    if not (steps := undoable_steps(folder)):
        raise ParameterError("There is nothing to undo.")
    last = steps.pop()
    restored = _lesions_to_restore(folder, last)
    folder.decisions = replace(last.before, lesions=last.before.lesions | restored)
    apply_to_all(folder, console)
    if restored:  # They are the data's, and no decisions.
        folder.decisions = last.before
        for key, product in folder.manifest.fits.items():
            if site_of(key) in restored:
                product.lesion = ""
                product.origin.found_lesion = last.found[key]
        folder.save()
        post_standing(folder)
    save(folder.record("history.json"), History(steps))
    return last.words


def drop_history(folder: SubjectFolder) -> None:
    """Remove the steps, which hold copies of earlier decisions and findings."""
    with writing(file := folder.record("history.json")):
        file.unlink(missing_ok=True)
