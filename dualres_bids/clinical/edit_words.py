"""The sentences and notices that tell a reader which areas were rejected or accepted by hand."""

from collections.abc import Sequence

import numpy as np

from ..geometry.grids import Array
from ..notices import Code, Notice
from .edits import Change, Edit


def place_words(point: Array) -> str:
    """A point's coordinates, in whole millimetres."""
    return ", ".join(str(round(value)) for value in point).replace("-", "−")


def _kind(edit: Edit) -> str:
    return "activation" if edit.sign == "positive" else "deactivation"


def tissue_words(edit: Edit, ml: float | None = None) -> str:
    """A phrase with an edited area's volume, sign and location.

    The volume is ``ml`` if that is given, and otherwise the area's when it was edited.
    """
    return f"{ml or edit.tissue.ml:.2f} ml of {_kind(edit)} at {place_words(np.array(edit.place))}"


def change_words(change: Change) -> str:
    """Sentences that say what was edited, and what that does to the present marks."""
    edit = change.edit
    changed = change.changed
    is_rejection = edit.action == "rejected"
    action = f"was {edit.action} by hand"
    if change.of_earlier_fit:
        action += " in an earlier fit"
    if changed and change.outcome == "applied":
        area = f"Area {change.area}" if change.area else "An area"
        return f"{area} ({tissue_words(edit, changed.ml)}) {action}."
    opening = f"An area ({tissue_words(edit)}) {action}."
    if changed and change.outcome == "grown":
        return (
            f"{opening} It has grown or joined another since. Only {changed.ml:.2f} ml are taken "
            f"out, and the rest of area {change.area} is marked."
        )
    if change.outcome == "idle":
        reason = f"no {_kind(edit)} is marked there" if is_rejection else "it is marked anyway"
        return f"{opening} That changes nothing now, since {reason}."
    if is_rejection:
        reason = f"area {change.area} is much larger"
    else:
        reason = "it is no longer possible tissue"
    return f"{opening} That is not applied, since {reason} in this fit."


def edit_notices(changes: Sequence[Change]) -> list[Notice]:
    """One notice for each change: a caution if a person should look at it again, else a note."""
    notices = []
    for change in changes:
        words = change_words(change)
        if change.is_obsolete or change.outcome == "grown":
            remedy = "Look at it, and reject or accept it again"
            if change.is_obsolete:
                remedy += "; `dualres forget --only unused` drops this"
            notices.append(Notice(Code.DECISION_IN_DOUBT, f"{words} {remedy}.", headline=words))
        else:
            notices.append(Notice(Code.CHANGED_BY_HAND, words))
    return notices
