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
from .anatomy_choice import Probe, choose_image, is_thick, missing_anatomy
from .other_anatomy import find_other_anatomy, lies_on


@dataclass(frozen=True)
class Anatomy:
    """The anatomical ``image`` of a fit, if it has one.

    ``registered`` is false when only scanner coordinates tie the run to the image. ``session`` is
    the one that the image is of, if any. It is ``separate`` if other sessions have an image, and so
    a space, of their own. ``raw`` are the subject's unprocessed images. Where ``image`` is an
    analysis's own, ``rival`` is the dataset's, which its masks go with. ``others`` are the visit's
    other anatomical images, and the ``spare`` ones serve only if a lesion is drawn on them.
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


def is_patient_space(space: str | None) -> bool:
    """Whether the label is that of the T1w image, or of one that a rigid transform takes there."""
    return is_anatomical(space) or is_native(space)


def nearest(entries: list[Entry], run: Run) -> list[Entry]:
    """The ``entries`` of the run's session; else those of no session; else all."""
    for session in (run.entry.get("ses"), None):
        if alike := [entry for entry in entries if entry.get("ses") == session]:
            return alike
    return entries


def _is_new_visit(raw: list[Entry], processed: list[Entry], session: str | None) -> bool:
    """Whether a session has a ``raw`` image, and the ``processed`` ones may all be of others.

    One without a session is made of whichever images there were at the time.
    """
    raw_sessions = {entry.get("ses") for entry in raw}
    processed_sessions = {entry.get("ses") for entry in processed}
    is_unprocessed = session in raw_sessions - processed_sessions
    may_be_of_others = processed_sessions != {None} or raw_sessions != {session}
    return bool(session and processed_sessions) and is_unprocessed and may_be_of_others


def _t1w_images(index: Index, run: Run) -> list[Entry]:
    """The subject's T1w images in the run's space. A UNIT1 image serves a raw run too."""

    def is_in_space(entry: Entry) -> bool:
        return (
            is_patient_space(entry.space)
            if is_patient_space(run.space)
            else entry.space == run.space
        )

    return [
        entry
        for suffix in (("T1w", "UNIT1") if run.raw else ("T1w",))
        for entry in index.files(run.entry.get("sub"), suffix, ANY_IMAGES)
        if is_in_space(entry) and entry.path.exists()
    ]


def _drawbacks(image: Entry, run: Run, of_session: list[Entry]) -> tuple[bool, ...]:
    """What speaks against an image as a run's anatomy, the gravest first."""
    return (
        image not in of_session,
        image.suffix != "T1w",
        image.get("part") == "phase",
        is_thick(image.path),
        role_in(image.path.name) == "contrast",
        image.root != run.entry.root,
        image.get("acq") != run.entry.get("acq"),
        grid_of(image) != grid_of(run.entry),
        bool(image.get("run")),
    )


def find_anatomy(
    index: Index, run: Run, selection: Selection, probe: Probe | None = None
) -> Anatomy:
    """A run's anatomy: the image that it was registered to, or else a raw one.

    For a raw run, ``probe`` is the run by which a choice among several images is tested.
    """
    in_patient_space = is_patient_space(run.space)
    session = run.entry.get("ses")
    images = _t1w_images(index, run)
    processed = [entry for entry in images if entry.get("desc") == "preproc"]
    raw = [entry for entry in images if not entry.get("desc") and selection.passes(entry, "t1w")]
    was_registered = bool(run.transform or not is_native(run.space))
    # The anatomy that a run was registered to is its own, of whichever session that is.
    is_new_visit = not was_registered and _is_new_visit(raw, processed, session)
    if is_new_visit:
        processed = []
    of_session = nearest(processed or raw, run)
    candidates = raw if run.raw and not processed else of_session
    ranked = sorted(candidates, key=lambda entry: _drawbacks(entry, run, of_session))
    ranked = [entry for entry in ranked if entry.path.name == selection.anatomy] or ranked

    def other_images(anatomy: Entry | None) -> tuple[Sequence[Path], Sequence[Path]]:
        return (
            find_other_anatomy(index, run.entry, anatomy, selection)
            if in_patient_space
            else ((), ())
        )

    if run.target:
        others, spare = other_images(None)
        return Anatomy(
            run.target,
            registered=True,
            session=session,
            separate=bool(session),
            raw=raw,
            rival=ranked[0].path if ranked else None,
            others=others,
            spare=spare,
        )
    if not ranked:
        missing = [missing_anatomy(index, run.entry.get("sub"))] if run.raw else []
        return Anatomy(
            None, registered=False, session=None, separate=False, raw=raw, notices=missing
        )

    image, notices = choose_image(index, ranked, probe, of_session)
    sessions = {entry.get("ses") for entry in processed or raw} - {None}
    sessions_differ = is_new_visit or len(sessions) > 1
    if processed:
        is_unambiguous = len({entry.get("ses") for entry in of_session}) == 1
    else:  # Several raw images are merged by fMRIPrep, in a space that is none of theirs.
        is_unambiguous = len(raw) == 1
    others, spare = other_images(image)
    return Anatomy(
        image.path,
        registered=run.raw or (was_registered and (is_unambiguous or not in_patient_space)),
        session=image.get("ses"),
        separate=in_patient_space and sessions_differ and bool(image.get("ses")),
        raw=raw,
        notices=notices,
        others=others,
        spare=spare,
    )


def other_session(path: Path | None, session: str | None, run: Run) -> list[Notice]:
    """A warning if the file ``path`` is of another ``session`` than the run."""
    if not (path and session and run.entry.get("ses")) or session == run.entry.get("ses"):
        return []
    message = f"{path.name} is from another session; check that no surgery lies between them."
    return [Notice(Code.OTHER_SESSION, message, path.name)]
