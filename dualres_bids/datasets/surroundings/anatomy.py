"""The anatomical image that goes with a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...images.roles import role_in
from ...images.spaces import is_anatomical, is_native
from ...notices import Code, Notice
from ..layout.index import ANY_IMAGES, Entry, Index
from ..layout.selection import Selection
from ..sources.runs import Run
from ..sources.spaces import grid_of
from .choice import Probe, choose_image, is_thick, missing_anatomy
from .other_anatomy import find_other_anatomy, lies_on


@dataclass(frozen=True)
class Anatomy:
    """``registered`` is false when only scanner coordinates tie the run to ``image``.

    ``session`` is the one that the image is of, if any. It is ``separate`` if other sessions have
    an image, and so a space, of their own. ``raw`` are the subject's unprocessed images. Where
    ``image`` is an analysis's own, ``rival`` is the dataset's, which its masks go with.
    ``others`` and ``spare`` are as `find_other_anatomy` gives them.
    """

    image: Path | None
    registered: bool
    session: str | None
    separate: bool
    raw: list[Entry]
    rival: Path | None = None
    notices: Sequence[Notice] = ()
    others: Sequence[Path] = ()
    spare: Sequence[Path] = ()

    def others_for(self, lesion: Path | None) -> list[Path]:
        """The images to register: those of the visit, and any that the ``lesion`` is drawn on."""
        if not (lesion and self.image and self.spare):
            return list(self.others)
        possible = lies_on(lesion, [self.image, *self.others, *self.spare])
        return [*self.others, *(path for path in possible if path in self.spare)]


def is_own_space(space: str | None) -> bool:
    """Whether the label is that of the T1w image, or of one that a rigid transform takes there."""
    return is_anatomical(space) or is_native(space)


def nearest(entries: list[Entry], run: Run) -> list[Entry]:
    """Those of the run's session, else those of no session, else all."""
    for session in (run.entry.get("ses"), None):
        if alike := [entry for entry in entries if entry.get("ses") == session]:
            return alike
    return entries


def _is_new_visit(raw: list[Entry], processed: list[Entry], session: str | None) -> bool:
    """Whether a session has a ``raw`` image, and the ``processed`` ones may all be of others.

    One without a session is made of whichever images there were at the time.
    """
    scanned, made = ({entry.get("ses") for entry in entries} for entries in (raw, processed))
    is_elsewhere = made != {None} or scanned != {session}
    return bool(session and made) and session in scanned - made and is_elsewhere


def find_anatomy(
    index: Index, run: Run, selection: Selection, probe: Probe | None = None
) -> Anatomy:
    """Prefer the image that the run was registered to, then a raw one.

    For a raw run, ``probe`` is the run by which a choice among several images is tested.
    """
    own = is_own_space(run.space)
    session = run.entry.get("ses")
    subject = run.entry.get("sub")
    images = [
        entry
        for suffix in (("T1w", "UNIT1") if run.raw else ("T1w",))
        for entry in index.files(subject, suffix, ANY_IMAGES)
        if (is_own_space(entry.space) if own else entry.space == run.space) and entry.path.exists()
    ]
    processed = [entry for entry in images if entry.get("desc") == "preproc"]
    raw = [entry for entry in images if not entry.get("desc") and selection.passes(entry, "t1w")]
    tied = bool(run.transform or not is_native(run.space))
    # The anatomy that a run was registered to is its own, of whichever session that is.
    is_new_visit = not tied and _is_new_visit(raw, processed, session)
    processed = [] if is_new_visit else processed
    chosen = nearest(processed or raw, run)

    def rank(entry: Entry) -> tuple[bool, ...]:
        unlike = entry.root != run.entry.root, entry.get("acq") != run.entry.get("acq")
        lesser = entry.suffix != "T1w", entry.get("part") == "phase"
        unsuited = is_thick(entry.path), role_in(entry.path.name) == "contrast"
        last = grid_of(entry) != grid_of(run.entry), bool(entry.get("run"))
        return entry not in chosen, *lesser, *unsuited, *unlike, *last

    ranked = sorted(chosen if processed or not run.raw else raw, key=rank)
    ranked = [entry for entry in ranked if entry.path.name == selection.anatomy] or ranked
    if not ranked and not run.target:
        return Anatomy(
            None,
            False,
            None,
            False,
            raw,
            notices=[missing_anatomy(index, subject)] if run.raw else [],
        )
    if run.target:
        rival = ranked[0].path if ranked else None
        others = find_other_anatomy(index, run.entry, None, selection) if own else ((), ())
        return Anatomy(run.target, True, session, bool(session), raw, rival, (), *others)
    image, notices = choose_image(index, ranked, probe, chosen)
    separate = own and (is_new_visit or len({e.get("ses") for e in processed or raw} - {None}) > 1)
    # Several raw images are merged by fMRIPrep, in a space that is none of theirs.
    certain = len({entry.get("ses") for entry in chosen}) == 1 if processed else len(raw) == 1
    registered = run.raw or (tied and (certain or not own))
    separate = separate and bool(image.get("ses"))
    others = find_other_anatomy(index, run.entry, image, selection) if own else ((), ())
    return Anatomy(image.path, registered, image.get("ses"), separate, raw, None, notices, *others)


def other_session(path: Path | None, session: str | None, run: Run) -> list[Notice]:
    """A warning if the file ``path`` is of another ``session`` than the run."""
    if not (path and session and run.entry.get("ses")) or session == run.entry.get("ses"):
        return []
    message = f"{path.name} is from another session; check that no surgery lies between them."
    return [Notice(Code.OTHER_SESSION, message, path.name)]
