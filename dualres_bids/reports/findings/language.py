"""Whether a patient's language tasks name the same side, and what tissue they share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...clinical.functions import LANGUAGE
from ...clinical.labels import ACTIVATED
from ...clinical.parcellation import LANGUAGE_REGIONS
from ...clinical.sides import Side
from ...datasets.layout.index import entities_in
from ...geometry.grids import Array, lookup, unmask, voxel_volume
from ...records.context import WHOLE_BRAIN, Hemispheres
from ...records.results import Result
from ..anatomy.scene import scenes_of
from .briefing import side_words

ABOUT = (
    "These were taken for language tasks; the app’s --language chooses others. A task that failed "
    "is left out. Agreement does not prove dominance: a lesion can silence a side in every task. "
    "For the tissue that tasks share, the contrasts of one task count as one. Tissue that only one "
    "task activates may be needed just as much."
)


def _task_of(result: Result) -> str:
    name = result.fit_file.name if result.fit_file else ""
    return entities_in(name).get("task", result.title)


@dataclass(frozen=True)
class Conjunction:
    """The voxels (n,) of the first task's field that at least two of the ``tasks`` activate.

    The fits of one task share its runs, and so count as one.
    """

    tasks: list[Result]
    mask: Array

    @classmethod
    def of(cls, tasks: Sequence[Result]) -> "Conjunction":
        """That of tasks in one space, on the finest of their grids."""
        tasks = sorted(tasks, key=lambda task: round(voxel_volume(task.field.affine), 2))
        points = tasks[0].field.points
        by_task = {_task_of(task): np.zeros(len(points), bool) for task in tasks}
        for task in tasks:
            activated = unmask(task.shown == ACTIVATED, task.field.mask)
            by_task[_task_of(task)] |= lookup(activated, task.field.affine, points)
        return cls(tasks, np.sum(list(by_task.values()), axis=0) >= 2)

    @property
    def words(self) -> str:
        """How much that is, and on which side."""
        field = self.tasks[0].field
        hemispheres = self.tasks[0].context.sides
        ml = voxel_volume(field.affine) / 1000
        if not self.mask.any():
            return "No tissue is activated by two or more different tasks."
        text = f"{self.mask.sum() * ml:.1f} ml are activated by two or more different tasks"
        if not isinstance(hemispheres, Hemispheres):
            return f"{text}."
        left, right = ((hemispheres.sides[self.mask] == side).sum() * ml for side in (-1, 1))
        return f"{text}: {left:.1f} ml on the left, and {right:.1f} ml on the right."


@dataclass(frozen=True)
class Agreement:
    """For each region: its name, each of the ``tasks``' side in words, and the verdict.

    The tasks that lie in one space have a ``shared`` map.
    """

    tasks: list[str]
    rows: list[tuple[str, list[str], str]]
    shared: list[Conjunction]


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
    usual = LANGUAGE.cortex, *LANGUAGE_REGIONS, WHOLE_BRAIN
    regions = [name for name in usual if any(name in own for own in known)]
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
    scenes = scenes_of([task for task in tasks if not task.is_outdated])
    shared = [
        Conjunction.of(scene.results)
        for scene in scenes
        if len(set(map(_task_of, scene.results))) > 1
    ]
    return Agreement([task.title for task in tasks], rows, shared)


def agreements(results: Sequence[Result]) -> list[Agreement]:
    """A table for each session with several usable language tasks. Surgery may lie between two."""
    sessions: dict[str | None, list[Result]] = {}
    for result in results:
        if result.usable and result.of_language:
            name = result.fit_file.name if result.fit_file else ""
            sessions.setdefault(entities_in(name).get("ses"), []).append(result)
    tables = (_agreement(tasks) for tasks in sessions.values() if tasks[1:])
    return [table for table in tables if table.rows or table.shared]
