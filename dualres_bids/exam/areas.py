"""From ``--reject`` and ``--accept`` to a fit's edits."""

import re
from collections.abc import Sequence

import numpy as np

from ..clinical.edits import Action, Edit, Marking
from ..errors import ParameterError

#: A point names the nearest area within so many millimetres. A centre need not lie in its area.
_NEAR_MM = 5.0
_FLAGS = {"rejected": "--reject", "accepted": "--accept"}


def _number_at(marking: Marking, point: list[float], action: Action) -> int | None:
    """Only tissue that the action would change is considered, unless there is none near."""
    distance = np.linalg.norm(marking.unedited.points - point, axis=1)
    near = (distance <= _NEAR_MM) & (marking.numbers > 0)
    changeable = near & (marking.marked == (action == "rejected"))
    undoable = changeable & (marking.marked != marking.by_rule)
    for chosen in (undoable, changeable, near):
        if chosen.any():
            return int(marking.numbers[chosen][distance[chosen].argmin()])
    return None


def area_number(marking: Marking, text: str, action: Action) -> int:
    """The area that a number, or a point ``x,y,z``, stands for."""
    given = f"{_FLAGS[action]} {text}"
    count = len(marking.areas)
    if re.fullmatch(r"[0-9]{1,9}", text.strip()):
        if not 1 <= int(text) <= count:
            raise ParameterError(
                f"{given} is no area, since this fit has {count}; give a number from the report."
            )
        return int(text)
    parts = [part.strip() for part in text.replace("−", "-").split(",")]
    if len(parts) != 3 or not all(re.fullmatch(r"[+-]?[0-9]+(\.[0-9]+)?", p) for p in parts):
        raise ParameterError(
            f"{given} is no area; give its number in the report, or a point such as -42,24,4."
        )
    if not (number := _number_at(marking, list(map(float, parts)), action)):
        raise ParameterError(
            f"{given} lies over {_NEAR_MM:g} mm from any area; give the report's own coordinates, "
            "not those in MNI, or the area's number."
        )
    return number


def _with_edit(marking: Marking, number: int, action: Action) -> list[Edit]:
    """Undo what contradicts the action, and add an edit if the rule does not agree by itself."""
    area = marking.numbers == number
    to_mark = action == "accepted"
    here = [c for c in marking.changes if (marking.tissue_of(c.edit) & area).any()]
    undone = [c for c in here if c.edit.action != action or c.outcome in ("grown", "lapsed")]
    rule_agrees = marking.by_rule[area].all() == to_mark
    if rule_agrees and not here:
        state = "marked already" if to_mark else "only possible, and not marked"
        raise ParameterError(
            f"{_FLAGS[action]} names area {number}, which is {state}; check its number in the "
            "report."
        )
    kept = [change.edit for change in marking.changes if change not in undone]
    done = (marking.edited(kept).marked[area] == to_mark).all()
    return kept if done else [*kept, marking.edit_of(number, action)]


def edits_after(marking: Marking, reject: Sequence[str], accept: Sequence[str]) -> list[Edit]:
    """The edits of a ``marking``, as its report shows it, with these areas taken out and in."""
    wishes: dict[int, Action] = {}
    actions: dict[Action, Sequence[str]] = {"rejected": reject, "accepted": accept}
    for action, texts in actions.items():
        for number in (area_number(marking, text, action) for text in texts):
            if wishes.setdefault(number, action) != action:
                raise ParameterError(f"Area {number} is both rejected and accepted; choose one.")
    for number, action in wishes.items():
        marking = marking.edited(_with_edit(marking, number, action))
    return [change.edit for change in marking.changes]
