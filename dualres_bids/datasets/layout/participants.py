"""What a dataset's participants.tsv says of a subject."""

from pathlib import Path

from ...errors import DualresError
from ...notices import Code, Notice
from ...options.stages import Handedness
from ...text import read_table

#: The words that BIDS recommends, whose case does not count.
_HANDS: dict[str, Handedness] = {
    "left": "left",
    "l": "left",
    "right": "right",
    "r": "right",
    "ambidextrous": "ambidextrous",
    "a": "ambidextrous",
}


def _not_used(path: Path, cause: str) -> tuple[None, list[Notice]]:
    """No handedness, with the warning that gives the ``cause``."""
    message = f"No handedness is taken from {path.name}, since {cause}; or give --handedness."
    return None, [Notice(Code.HANDEDNESS_UNREAD, message, path.name)]


def handedness_in(root: Path, subject: str) -> tuple[Handedness | None, list[Notice]]:
    """A subject's handedness, or why the table's is not used. A score is never guessed at."""
    path = root / "participants.tsv"
    if not path.is_file():
        return None, []
    try:
        columns = {name.lower(): cells for name, cells in read_table(path).columns.items()}
    except DualresError as error:
        return _not_used(path, f"it cannot be read: {error.cause.rstrip('.')}")
    names_handedness = any("handedness" in name for name in columns)
    if names_handedness and "participant_id" not in columns:
        return _not_used(path, "it has no column participant_id; add it, with tabs between columns")
    rows = zip(columns.get("participant_id", ()), columns.get("handedness", ()), strict=False)
    words = {hand.lower() for name, hand in rows if name.removeprefix("sub-") == subject}
    words -= {"", "n/a"}
    if unknown := words - _HANDS.keys():
        return _not_used(path, f"it has {min(unknown)!r}; write left, right or ambidextrous")
    hands = {_HANDS[word] for word in words}
    if len(hands) > 1:
        return _not_used(path, f"its rows for sub-{subject} differ; keep one")
    return next(iter(hands), None), []
