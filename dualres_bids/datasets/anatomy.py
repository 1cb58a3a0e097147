"""The anatomical image and the lesion mask that go with a run."""

from dataclasses import dataclass
from pathlib import Path

from ..errors import ParameterError
from ..images.spaces import is_anatomical
from ..notices import Code, Notice
from .index import Entry, Index
from .runs import Run
from .selection import Selection


@dataclass(frozen=True)
class Anatomy:
    """``registered`` is false when only scanner coordinates tie the run to ``image``."""

    image: Path | None
    registered: bool
    lesion: Path | None
    lesion_transform: Path | None
    notices: list[Notice]


def _in_space(entry: Entry, space: str | None) -> bool:
    own = entry.get("space")
    return is_anatomical(own) if is_anatomical(space) else own == space


def _nearest(entries: list[Entry], run: Run) -> list[Entry]:
    """Those of the run's session, else those of no session, else all."""
    for session in (run.entry.get("ses"), None):
        if alike := [entry for entry in entries if entry.get("ses") == session]:
            return alike
    return entries


def _lesion(index: Index, run: Run, selection: Selection) -> Entry | None:
    subject, space = run.entry.get("sub"), run.entry.get("space")
    found = [
        entry
        for suffix in ("roi", "mask")
        for entry in index.files(subject, suffix)
        if {(entry.get(key) or "").lower() for key in ("label", "desc")} & {"lesion", "l"}
        and _in_space(entry, space)
        and selection.passes(entry, "roi")
    ]
    found = _nearest([entry for entry in found if entry.get("space") == "T1w"] or found, run)
    if len(found) > 1:
        raise ParameterError(
            f"sub-{subject} has several lesion masks ({', '.join(str(e.path) for e in found)}); "
            'choose one with --lesion-mask, or with "roi" in --bids-filter-file.'
        )
    return found[0] if found else None


def find_anatomy(index: Index, run: Run, selection: Selection, find_lesion: bool) -> Anatomy:
    """Prefer the image that the run was registered to, then a raw one."""
    subject, space = run.entry.get("sub"), run.entry.get("space")
    images = [e for e in index.files(subject, "T1w") if _in_space(e, space) and e.path.exists()]
    processed = [entry for entry in images if entry.get("desc") == "preproc"]
    raw = [entry for entry in images if not entry.get("desc") and selection.passes(entry, "t1w")]
    chosen = _nearest(processed or raw, run)
    chosen.sort(key=lambda e: (e.root != run.entry.root, e.get("acq") != run.entry.get("acq")))
    # Several raw images are merged by fMRIPrep, in a space that is none of theirs.
    registered = bool(run.target or ((space or run.transform) and (processed or len(raw) == 1)))

    lesion = _lesion(index, run, selection) if find_lesion else None
    moves = []
    if lesion and processed and not run.target and lesion.get("space") in (None, "orig"):
        moves = [
            entry.path
            for entry in index.files(subject, "xfm", [".txt"])
            if entry.values(("from", "to")) == ("orig", "T1w")
            and all(lesion.get(key) in (None, entry.get(key)) for key in ("ses", "acq", "run"))
        ]
        if len(moves) > 1:
            raise ParameterError(
                f"{lesion.path} could belong to any of {len(moves)} T1w images; put the session, "
                "acq and run of its image in its name, or give it in T1w space with --lesion-mask."
            )
    image = run.target or (chosen[0].path if chosen else None)
    used = [entry for entry in (lesion, *(chosen[:1] if not run.target else ())) if entry]
    notices = [
        Notice(
            Code.OTHER_SESSION,
            f"{entry.path.name} is from another session; check that no surgery lies between them.",
        )
        for entry in used
        if run.entry.get("ses") and entry.get("ses") not in (None, run.entry.get("ses"))
    ]
    transform = moves[0] if moves else None
    return Anatomy(image, registered, lesion.path if lesion else None, transform, notices)
