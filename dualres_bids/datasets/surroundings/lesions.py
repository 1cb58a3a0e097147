"""The lesion mask that goes with a run. A file that looks like one is used, or named."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import DualresError
from ...geometry.register_alike import register_anatomies
from ...geometry.rigid import displacement
from ...images.lesion_names import hints_at_a_lesion, names_a_lesion
from ...images.nifti import read_image
from ...images.roles import role_in
from ...images.spaces import in_words, is_anatomical, is_native
from ...notices import Code, Notice
from ..layout.index import ANY_IMAGES, Entry, Index
from ..layout.selection import Selection
from ..sources.runs import Run
from ..sources.spaces import grid_of, on_grid_of
from .anatomy import Anatomy, is_own_space, nearest, other_session
from .other_anatomy import lies_on

_DRAWN = ("roi", "seg", "voi")
_SCANS = ("bold", "boldref", "statmap", "t1w", "t2w", "flair")
_UNREAD = (".mha", ".mhd", ".mif", ".mnc")


@dataclass(frozen=True)
class FoundLesion:
    """The ``mask``, and its ``transform`` to the anatomy, if one can be used.

    One that the user has just given is ``required``, so that a fault in it is an error.
    """

    mask: Path | None = None
    transform: Path | None = None
    notices: list[Notice] = field(default_factory=list)
    required: bool = False


def _description(entry: Entry) -> str:
    """The part of a name that says what the file holds."""
    return re.sub(r"(?<![a-z])(sub|ses|task|acq|contrast|space)-[^_.]+", "", entry.path.name)


def _may_be_lesion(entry: Entry) -> bool:
    if not entry.path.name.endswith((*ANY_IMAGES, *_UNREAD)):
        return False
    if entry.suffix.lower() in _SCANS and not entry.get("label"):
        return False
    drawn = entry.suffix.lower() in _DRAWN or entry.path.name.endswith((".voi", ".seg.nrrd"))
    return drawn or hints_at_a_lesion(_description(entry))


def _adds_to(entry: Entry, used: Entry) -> bool:
    """Whether a file may hold more of the lesion than the one ``used``, and is no copy of that."""
    own, other = (
        re.sub(r"_|\..*|(cohort|res|den)-[^_]+", "", _description(e)) for e in (entry, used)
    )
    return own != other and hints_at_a_lesion(own)


def _in_one_place(image: Path, other: Path) -> bool:
    """Whether two anatomical images have the head within a millimetre of each other."""
    with suppress(DualresError):
        a, b = (read_image(path, average=True).volume for path in (image, other))
        motion = register_anatomies(a, b)
        return motion is not None and displacement(b, motion) < 1
    return False


def _suits_all(index: Index, lesion: Entry, anatomy: Anatomy) -> bool:
    """Whether other sessions' images on a mask's grid have the head where the anatomy does."""
    image = anatomy.image
    others = [
        entry.path
        for entry in index.files(lesion.get("sub"), "T1w", ANY_IMAGES)
        if entry.get("ses") != anatomy.session and on_grid_of(lesion.path, entry.path)
    ]
    return bool(image and all(_in_one_place(image, other) for other in others))


def _is_carried(lesion: Entry, anatomy: Anatomy) -> bool:
    """Whether a mask may be drawn on one of the other images, whose registration will place it."""
    if not anatomy.image or is_anatomical(lesion.get("space")):  # The latter is on no raw image.
        return False
    # Two visits' images may share a grid, so a mask must name the visit of any that has fMRI.
    visits = {f"ses-{lesion.get('ses')}_"} if lesion.get("ses") else set()
    if anatomy.separate and not visits:
        return False
    possible = lies_on(lesion.path, [anatomy.image, *anatomy.others_for(lesion.path)])
    others = [path for path in possible if path != anatomy.image]
    return any(all(visit in path.name for visit in visits) for path in others)


def _to_anatomy(index: Index, lesion: Entry, anatomy: Anatomy) -> Path | str | None:
    """The transform that a mask needs to the anatomy, or none, or else the reason against it."""
    session = lesion.get("ses")
    image = anatomy.image
    is_carried = _is_carried(lesion, anatomy)
    if anatomy.separate and session and session != anatomy.session and not is_carried:
        return f"it is on the anatomy of ses-{session}, and the runs on ses-{anatomy.session}'s"
    on_anatomy = image and on_grid_of(lesion.path, image)
    if anatomy.separate and not session and not (on_anatomy and _suits_all(index, lesion, anatomy)):
        return "the sessions have anatomies of their own, and its name has no ses-"
    if (
        image
        and anatomy.rival
        and not is_carried
        and not _in_one_place(image, anatomy.rival)
        and (not on_anatomy or on_grid_of(lesion.path, anatomy.rival))
    ):
        return f"it goes with {anatomy.rival.name}, and the runs with {image}, which lies elsewhere"
    if is_anatomical(lesion.get("space")):
        return None

    def fits(entry: Entry) -> bool:
        return all(lesion.get(key) in (None, entry.get(key)) for key in ("ses", "acq", "run"))

    drawn_on = [entry for entry in anatomy.raw if fits(entry)]
    if image and any(entry.path == image for entry in anatomy.raw):
        every = index.files(lesion.get("sub"), "T1w", ANY_IMAGES)
        for other in drawn_on or [e for e in every if fits(e) and not e.get("desc")]:
            near = not anatomy.separate or other.get("ses") == anatomy.session
            unregistered = other.path not in (image, *anatomy.others_for(lesion.path))
            rival = near and unregistered and on_grid_of(lesion.path, other.path)
            if rival and not _in_one_place(image, other.path):
                return (
                    f"it may be drawn on {other.path.name}, where the head lies elsewhere than in "
                    f"{image.name} (a --bids-filter-file can choose the t1w)"
                )
    if is_carried:
        return None
    if (
        on_anatomy
        and not any(on_grid_of(lesion.path, e.path) for e in drawn_on)
        and (drawn_on or not session)
    ):
        return None
    processed = image and "_desc-preproc" in image.name
    moves = [
        entry.path
        for entry in (index.files(lesion.get("sub"), "xfm", [".txt"]) if processed else ())
        if entry.values(("from", "to")) == ("orig", "T1w") and fits(entry) and not entry.get("task")
    ]
    if len(moves) == 1:
        return moves[0]
    rivals = [e for e in anatomy.raw if not anatomy.separate or e.get("ses") == anatomy.session]
    rivals = [entry for entry in rivals if role_in(entry.path.name) != "contrast"]
    all_registered = all(entry.path in (image, *anatomy.others) for entry in rivals)
    is_cropped_from_anatomy = image and all_registered and lies_on(lesion.path, [image])
    if len(moves) > 1 or (len(rivals) > 1 and not (on_anatomy or is_cropped_from_anatomy)):
        return "it could be drawn on any of several T1w images, and no one transform is its own"
    return None


def _placement(index: Index, lesion: Entry, run: Run, anatomy: Anatomy) -> Path | str | None:
    """As `_to_anatomy`, for a run in any space."""
    space = lesion.space
    theirs = in_words(run.space) if run.space else "scanner coordinates"
    if not lesion.path.name.startswith("sub-"):
        return "its name is not of BIDS, and so does not give its space"
    if not is_own_space(run.space) or not is_own_space(space):
        same = space == run.space or (not space and on_grid_of(lesion.path, run.path))
        own = in_words(space) if space else "the patient's own space"
        return None if same else f"it is in {own}, and the runs are in {theirs}"
    if run.transform or is_anatomical(run.space) or (run.raw and anatomy.image):
        return _to_anatomy(index, lesion, anatomy)
    same_session = lesion.get("ses") in (None, run.entry.get("ses"))
    if is_native(space) and (on_grid_of(lesion.path, run.path) or (same_session and not run.space)):
        return None
    return f"the runs are in {theirs}, and no transform leads from there to its anatomy"


def _passed_over(index: Index, run: Run, selection: Selection) -> list[Notice]:
    """A warning on each mask that may be the lesion, but is no part of its dataset."""
    causes = {
        entry.path.name: cause
        for entry, cause in index.set_aside(run.entry.get("sub"))
        if entry.get("sub") and _may_be_lesion(entry) and selection.passes(entry, "roi")
    }
    return [
        Notice(Code.MASK_UNUSED, f"{name} is not used as the lesion: {cause}", name)
        for name, cause in causes.items()
    ]


def find_lesion(index: Index, run: Run, anatomy: Anatomy, selection: Selection) -> FoundLesion:
    """The one mask that is named as a lesion and lies in the run's space."""
    every = index.every(run.entry.get("sub"))
    files = [entry for entry in every if _may_be_lesion(entry) and selection.passes(entry, "roi")]
    placements = {
        e.path: _placement(index, e, run, anatomy) for e in files if names_a_lesion(_description(e))
    }
    usable = [e for e in files if not isinstance(placements.get(e.path, ""), str)]

    def rank(entry: Entry) -> tuple[bool, bool, bool]:
        standard = {(entry.get(key) or "").lower() for key in ("label", "desc")} & {"lesion", "l"}
        return not standard, entry.suffix not in ("roi", "mask"), not entry.get("space")

    best = nearest([entry for entry in usable if rank(entry) == min(map(rank, usable))], run)
    if len({re.sub(r"_(res|den)-[^_]+", "", entry.path.name) for entry in best}) == 1:
        best = [entry for entry in best if grid_of(entry) == grid_of(run.entry)] or best
    used = best[0] if len(best) == 1 else None
    notices = [] if used else _passed_over(index, run, selection)
    for entry in files:
        reason = placements.get(entry.path, "its name does not say that it is the lesion")
        if used and not _adds_to(entry, used):
            continue
        if not isinstance(reason, str):
            reason = f"{used.path.name} is" if used else "there are several"
        message = (
            f"{entry.path.name} is not used as the lesion, because {reason}; to measure a lesion, "
            "give a mask in the runs' space with --lesion-mask."
        )
        notices.append(Notice(Code.MASK_UNUSED, message, entry.path.name))
    if not used:
        return FoundLesion(notices=notices)
    untied = is_native(run.space) and not run.transform and not anatomy.image
    if untied and not on_grid_of(used.path, run.path):
        message = (
            f"No transform leads from the functional images to {used.path.name}, so its distances "
            "rest on scanner coordinates alone; give the transforms, or maps in its space."
        )
        notices.append(Notice(Code.ANATOMY_UNREGISTERED, message, used.path.name))
    notices += other_session(used.path, used.get("ses"), run)
    transform = placements[used.path]
    return FoundLesion(used.path, transform if isinstance(transform, Path) else None, notices)
