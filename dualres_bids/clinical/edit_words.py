"""What was changed by hand, in plain words."""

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
    """The place of an area, and its size when it was chosen, unless that is now so many ``ml``."""
    return f"{ml or edit.tissue.ml:.2f} ml of {_kind(edit)} at {place_words(np.array(edit.place))}"


def change_words(change: Change) -> str:
    """One or two sentences on an edit, and on what it does now."""
    edit = change.edit
    changed = change.changed
    rejected = edit.action == "rejected"
    chosen = f"was {edit.action} by hand" + (" in an earlier fit" if change.of_earlier_fit else "")
    if changed and change.outcome == "applied":
        area = f"Area {change.area}" if change.area else "An area"
        return f"{area} ({tissue_words(edit, changed.ml)}) {chosen}."
    start = f"An area ({tissue_words(edit)}) {chosen}."
    if changed and change.outcome == "grown":
        return (
            f"{start} It has grown or joined another since. Only {changed.ml:.2f} ml are taken "
            f"out, and the rest of area {change.area} is marked."
        )
    if change.outcome == "idle":
        now = f"no {_kind(edit)} is marked there" if rejected else "it is marked anyway"
        return f"{start} That changes nothing now, since {now}."
    now = f"area {change.area} is much larger" if rejected else "it is no longer possible tissue"
    return f"{start} That is not applied, since {now} in this fit."


def edit_notices(changes: Sequence[Change]) -> list[Notice]:
    """A note on each change; or a caution, if a person should look at it again."""
    notices = []
    for change in changes:
        words = change_words(change)
        if change.is_meaningless or change.outcome == "grown":
            remedy = "Look at it, and reject or accept it again"
            remedy += (
                "; `dualres forget --only unused` drops this." if change.is_meaningless else "."
            )
            notices.append(Notice(Code.DECISION_IN_DOUBT, f"{words} {remedy}", headline=words))
        else:
            notices.append(Notice(Code.CHANGED_BY_HAND, words))
    return notices
