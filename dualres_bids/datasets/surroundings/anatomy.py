"""The anatomical image that goes with a run."""

from dataclasses import dataclass
from pathlib import Path

from ...images.spaces import is_anatomical, is_native
from ...notices import Code, Notice
from ..layout.index import ANY_IMAGES, Entry, Index
from ..layout.selection import Selection
from ..sources.runs import Run


@dataclass(frozen=True)
class Anatomy:
    """``registered`` is false when only scanner coordinates tie the run to ``image``.

    ``session`` is the one that the image is of, if any. It is ``separate`` if other sessions have
    an image, and so a space, of their own. ``raw`` are the subject's unprocessed images. Where
    ``image`` is an analysis's own, ``rival`` is the dataset's, which its masks go with.
    """

    image: Path | None
    registered: bool
    session: str | None
    separate: bool
    raw: list[Entry]
    rival: Path | None = None


def is_own_space(space: str | None) -> bool:
    """Whether the label is that of the T1w image, or of one that a rigid transform takes there."""
    return is_anatomical(space) or is_native(space)


def nearest(entries: list[Entry], run: Run) -> list[Entry]:
    """Those of the run's session, else those of no session, else all."""
    for session in (run.entry.get("ses"), None):
        if alike := [entry for entry in entries if entry.get("ses") == session]:
            return alike
    return entries


def find_anatomy(index: Index, run: Run, selection: Selection) -> Anatomy:
    """Prefer the image that the run was registered to, then a raw one."""
    own, session = is_own_space(run.space), run.entry.get("ses")
    images = [
        entry
        for entry in index.files(run.entry.get("sub"), "T1w", ANY_IMAGES)
        if (is_own_space(entry.get("space")) if own else entry.get("space") == run.space)
        and entry.path.exists()
    ]
    processed = [entry for entry in images if entry.get("desc") == "preproc"]
    raw = [entry for entry in images if not entry.get("desc") and selection.passes(entry, "t1w")]
    chosen = nearest(processed or raw, run)
    chosen.sort(key=lambda e: (e.root != run.entry.root, e.get("acq") != run.entry.get("acq")))
    if run.target:
        rival = chosen[0].path if chosen else None
        return Anatomy(run.target, True, session, bool(session), raw, rival)
    if not chosen:
        return Anatomy(None, False, None, False, raw)
    separate = own and len({entry.get("ses") for entry in processed or raw} - {None}) > 1
    # Several raw images are merged by fMRIPrep, in a space that is none of theirs.
    certain = len({entry.get("ses") for entry in chosen}) == 1 if processed else len(raw) == 1
    tied = bool(run.transform or not is_native(run.space))
    registered = run.raw or (tied and (certain or not own))
    image = chosen[0]
    return Anatomy(
        image.path, registered, image.get("ses"), separate and bool(image.get("ses")), raw
    )


def other_session(path: Path | None, session: str | None, run: Run) -> list[Notice]:
    """A warning if the file ``path`` is of another ``session`` than the run."""
    if not (path and session and run.entry.get("ses")) or session == run.entry.get("ses"):
        return []
    message = f"{path.name} is from another session; check that no surgery lies between them."
    return [Notice(Code.OTHER_SESSION, message, path.name)]
