"""Whether a patient's language tasks name the same side."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..clinical.parcellation import LANGUAGE_REGIONS
from ..clinical.sides import Side
from ..datasets.layout.index import entities_in
from ..records.context import WHOLE_BRAIN
from ..records.results import Result
from .briefing import side_words

ABOUT = (
    "These were taken for language tasks; the app’s --language chooses others. A task that failed "
    "is left out. Agreement does not prove dominance: a lesion can silence a side in every task."
)


@dataclass(frozen=True)
class Agreement:
    """For each region: its name, each of the ``tasks``' side in words, and the verdict."""

    tasks: list[str]
    rows: list[tuple[str, list[str], str]]


def verdict(sides: Sequence[Side]) -> str:
    """Whether the tasks that give a side give the same one."""
    given = [each for each in sides if each.side]
    words = {each.side for each in given}
    if len(given) < 2:
        return "only one task gives a side" if given else "no task gives a side"
    if len(words) > 1:
        return "they disagree" if {"left", "right"} <= words else "they differ in part"
    who = "they" if len(given) == len(sides) else f"the {len(given)} with a side"
    return f"{who} agree: {side_words(min(given, key=lambda each: each.firm))}"


def _agreement(tasks: Sequence[Result]) -> Agreement:
    known = [{side.region: side for side in result.sides} for result in tasks]
    regions = [name for name in (*LANGUAGE_REGIONS, WHOLE_BRAIN) if any(name in k for k in known)]
    regions += dict.fromkeys(  # The user's own regions are for the user to judge.
        name
        for result in tasks
        if (parts := result.context.parcellation) and not set(parts.names) & set(LANGUAGE_REGIONS)
        for name in parts.names
    )
    rows = []
    for region in regions:
        sides = [own.get(region, Side(region, withheld="not given")) for own in known]
        rows.append((region, list(map(side_words, sides)), verdict(sides)))
    return Agreement([task.title for task in tasks], rows)


def agreements(results: Sequence[Result]) -> list[Agreement]:
    """A table for each session with several usable language tasks. Surgery may lie between two."""
    sessions: dict[str | None, list[Result]] = {}
    for result in results:
        if result.usable and result.of_language:
            name = result.fit_file.name if result.fit_file else ""
            sessions.setdefault(entities_in(name).get("ses"), []).append(result)
    tables = (_agreement(tasks) for tasks in sessions.values() if tasks[1:])
    return [table for table in tables if table.rows]
