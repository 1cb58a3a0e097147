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


def _entities_of(result: Result) -> dict[str, str]:
    return entities_in(result.fit_file.name if result.fit_file else "")


def _task_of(result: Result) -> str:
    return _entities_of(result).get("task", result.title)


@dataclass(frozen=True)
class Conjunction:
    """The voxels (n,) of the first task's field that at least two of the ``tasks`` activate.

    The fits of one task share its runs, and so count as one.
    """

    tasks: list[Result]
    mask: Array

    @classmethod
    def of(cls, tasks: Sequence[Result]) -> "Conjunction":
        """The conjunction of tasks that lie in one space, on the finest of their grids."""
        tasks = sorted(tasks, key=lambda task: round(voxel_volume(task.field.affine), 2))
        points = tasks[0].field.points
        by_task = {_task_of(task): np.zeros(len(points), bool) for task in tasks}
        for task in tasks:
            activated = unmask(task.shown == ACTIVATED, task.field.mask)
            by_task[_task_of(task)] |= lookup(activated, task.field.affine, points)
        return cls(tasks, np.sum(list(by_task.values()), axis=0) >= 2)

    @property
    def words(self) -> str:
        """A sentence on the shared volume, and on how much of it each hemisphere has."""
        field = self.tasks[0].field
        hemispheres = self.tasks[0].context.sides
        voxel_ml = voxel_volume(field.affine) / 1000
        if not self.mask.any():
            return "No tissue is activated by two or more different tasks."
        text = f"{self.mask.sum() * voxel_ml:.1f} ml are activated by two or more different tasks"
        if not isinstance(hemispheres, Hemispheres):
            return f"{text}."
        sides = hemispheres.sides[self.mask]
        left = (sides == -1).sum() * voxel_ml
        right = (sides == 1).sum() * voxel_ml
        return f"{text}: {left:.1f} ml on the left, and {right:.1f} ml on the right."


@dataclass(frozen=True)
class Agreement:
    """The table that compares the sides of language ``tasks``, which are given by their titles.

    Each of the ``rows`` has a region's name, each task's side in words, and the verdict.
    ``shared`` has a conjunction for each space that holds several of the tasks.
    """

    tasks: list[str]
    rows: list[tuple[str, list[str], str]]
    shared: list[Conjunction]


def verdict(sides: Sequence[Side]) -> str:
    """Say whether the tasks that give a side agree. Agreement is as firm as its weakest task."""
    given = [side for side in sides if side.side]
    if len(given) < 2:
        return "only one task gives a side" if given else "no task gives a side"
    distinct = {side.side for side in given}
    if len(distinct) > 1:
        return "they disagree" if {"left", "right"} <= distinct else "they differ in part"
    who = "they" if len(given) == len(sides) else f"the {len(given)} with a side"
    least_firm = min(given, key=lambda side: side.firm)
    return f"{who} agree: {side_words(least_firm)}"


def _regions_to_compare(tasks: Sequence[Result]) -> list[str]:
    """The language regions and the whole brain, and then any regions of the user's own."""
    measured = {side.region for task in tasks for side in task.sides}
    standard = [
        name for name in (LANGUAGE.cortex, *LANGUAGE_REGIONS, WHOLE_BRAIN) if name in measured
    ]
    custom: list[str] = []
    for task in tasks:
        parcellation = task.context.parcellation
        # Only the user can judge which of these concern language.
        if parcellation and set(parcellation.names).isdisjoint(LANGUAGE_REGIONS):
            custom += parcellation.names
    return [*standard, *dict.fromkeys(custom)]


def _agreement(tasks: Sequence[Result]) -> Agreement:
    sides_of_tasks = [{side.region: side for side in task.sides} for task in tasks]
    rows = []
    for region in _regions_to_compare(tasks):
        absent = Side(region, withheld="not given")
        sides = [by_region.get(region, absent) for by_region in sides_of_tasks]
        rows.append((region, list(map(side_words, sides)), verdict(sides)))
    scenes = scenes_of([task for task in tasks if not task.is_outdated])
    shared = [
        Conjunction.of(scene.results)
        for scene in scenes
        if len(set(map(_task_of, scene.results))) > 1
    ]
    return Agreement([task.title for task in tasks], rows, shared)


def agreements(results: Sequence[Result]) -> list[Agreement]:
    """A table for each session with several usable language tasks.

    Sessions are not compared with each other, since surgery may lie between them.
    """
    sessions: dict[str | None, list[Result]] = {}
    for result in results:
        if result.usable and result.is_language_task:
            sessions.setdefault(_entities_of(result).get("ses"), []).append(result)
    tables = (_agreement(tasks) for tasks in sessions.values() if len(tasks) > 1)
    return [table for table in tables if table.rows or table.shared]
