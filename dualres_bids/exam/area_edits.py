"""Turn the areas that ``--reject`` and ``--accept`` name into a fit's edits."""

import re
from collections.abc import Sequence

import numpy as np

from ..clinical.edits import Action, Edit, Marking
from ..errors import ParameterError

#: A point names the nearest area within this distance, since an area's centre need not lie in it.
#: Set by judgement.
_POINT_REACH_MM = 5.0
#: The flag that asks for each action.
_FLAGS = {"rejected": "--reject", "accepted": "--accept"}
#: One coordinate of a point.
_COORDINATE = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?")


def _number_at(marking: Marking, point: list[float], action: Action) -> int | None:
    """Return the number of the area nearest to a ``point`` in millimetres, if any is near.

    Tissue in which the action undoes an earlier edit comes first, then tissue that the action would
    change, and only then any other.
    """
    distance = np.linalg.norm(marking.unedited.points - point, axis=1)
    near = (distance <= _POINT_REACH_MM) & (marking.numbers > 0)
    changeable = near & (marking.marked == (action == "rejected"))
    undoable = changeable & (marking.marked != marking.by_rule)
    for candidates in (undoable, changeable, near):
        if candidates.any():
            return int(marking.numbers[candidates][distance[candidates].argmin()])
    return None


def _area_number(marking: Marking, text: str, action: Action) -> int:
    """Return the number of the area that ``text`` names by its number or by a point ``x,y,z``."""
    given = f"{_FLAGS[action]} {text}"
    count = len(marking.areas)
    if re.fullmatch(r"[0-9]{1,9}", text.strip()):
        if not 1 <= int(text) <= count:
            raise ParameterError(
                f"{given} is no area, since this fit has {count}; give a number from the report."
            )
        return int(text)
    parts = [part.strip() for part in text.replace("−", "-").split(",")]
    if len(parts) != 3 or not all(map(_COORDINATE.fullmatch, parts)):
        raise ParameterError(
            f"{given} is no area; give its number in the report, or a point such as -42,24,4."
        )
    point = [float(part) for part in parts]
    number = _number_at(marking, point, action)
    if not number:
        raise ParameterError(
            f"{given} lies over {_POINT_REACH_MM:g} mm from any area; give the report's own "
            "coordinates, not those in MNI, or the area's number."
        )
    return number


def _with_edit(marking: Marking, number: int, action: Action) -> list[Edit]:
    """Return all the edits after the ``action`` on one area.

    Earlier edits of that area are dropped if they contradict the action or no longer cover the
    area. A new edit is added only if dropping them does not already have the requested effect.
    """
    area = marking.numbers == number
    to_mark = action == "accepted"
    overlapping = [
        change for change in marking.changes if (marking.tissue_of(change.edit) & area).any()
    ]
    undone = [
        change
        for change in overlapping
        if change.edit.action != action or change.outcome in ("grown", "lapsed")
    ]
    rule_agrees = marking.by_rule[area].all() == to_mark
    if rule_agrees and not overlapping:
        state = "marked already" if to_mark else "only possible, and not marked"
        raise ParameterError(
            f"{_FLAGS[action]} names area {number}, which is {state}; check its number in the "
            "report."
        )
    kept = [change.edit for change in marking.changes if change not in undone]
    is_as_asked = (marking.edited(kept).marked[area] == to_mark).all()
    return kept if is_as_asked else [*kept, marking.edit_of(number, action)]


def edits_after(marking: Marking, reject: Sequence[str], accept: Sequence[str]) -> list[Edit]:
    """Return the edits of a ``marking`` once these areas are rejected and accepted.

    All areas are looked up before any is edited, so each number means the same area as in the
    report that the user read.
    """
    action_by_area: dict[int, Action] = {}
    arguments: dict[Action, Sequence[str]] = {"rejected": reject, "accepted": accept}
    for action, texts in arguments.items():
        for text in texts:
            number = _area_number(marking, text, action)
            if action_by_area.setdefault(number, action) != action:
                raise ParameterError(f"Area {number} is both rejected and accepted; choose one.")
    for number, action in action_by_area.items():
        marking = marking.edited(_with_edit(marking, number, action))
    return [change.edit for change in marking.changes]
