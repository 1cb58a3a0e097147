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
from .anatomy import Anatomy, is_patient_space, nearest, other_session
from .other_anatomy import lies_on

#: The suffixes of images that a person draws.
_MASK_SUFFIXES = ("roi", "seg", "voi")
#: An image with one of these suffixes, in small letters, is no mask unless it has a label-.
_SCAN_SUFFIXES = ("bold", "boldref", "statmap", "t1w", "t2w", "flair")
#: We cannot read these formats, but a lesion in one must not go unmentioned.
_UNREAD_EXTENSIONS = (".mha", ".mhd", ".mif", ".mnc")
#: A mask's transform to the anatomy; ``None`` if it needs none; or why it cannot be used, in words.
_Placement = Path | str | None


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
    if not entry.path.name.endswith((*ANY_IMAGES, *_UNREAD_EXTENSIONS)):
        return False
    if entry.suffix.lower() in _SCAN_SUFFIXES and not entry.get("label"):
        return False
    drawn = entry.suffix.lower() in _MASK_SUFFIXES or entry.path.name.endswith(
        (".voi", ".seg.nrrd")
    )
    return drawn or hints_at_a_lesion(_description(entry))


def _adds_to(entry: Entry, used: Entry) -> bool:
    """Whether a file may hold more of the lesion than the one ``used``, and is no copy of that."""

    def content(file: Entry) -> str:
        return re.sub(r"_|\..*|(cohort|res|den)-[^_]+", "", _description(file))

    return content(entry) != content(used) and hints_at_a_lesion(content(entry))


def _in_one_place(image: Path, other: Path) -> bool:
    """Whether two anatomical images have the head within a millimetre of each other."""
    with suppress(DualresError):
        first = read_image(image, average=True).volume
        second = read_image(other, average=True).volume
        motion = register_anatomies(first, second)
        return motion is not None and displacement(second, motion) < 1
    return False


def _suits_all_sessions(index: Index, lesion: Entry, anatomy: Anatomy) -> bool:
    """Whether other sessions' images on a mask's grid have the head where the anatomy does."""
    image = anatomy.image
    others = [
        entry.path
        for entry in index.files(lesion.get("sub"), "T1w", ANY_IMAGES)
        if entry.get("ses") != anatomy.session and on_grid_of(lesion.path, entry.path)
    ]
    return bool(image and all(_in_one_place(image, other) for other in others))


def _is_on_other_image(lesion: Entry, anatomy: Anatomy) -> bool:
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


def _suits_name(lesion: Entry, image: Entry) -> bool:
    """Whether an image has the session, acq- and run- that a mask's name gives, if any."""
    return all(lesion.get(key) in (None, image.get(key)) for key in ("ses", "acq", "run"))


def _why_of_other_anatomy(
    index: Index, lesion: Entry, anatomy: Anatomy, is_on_other_image: bool, on_grid: bool
) -> str | None:
    """Why a mask goes with another session's anatomy, or not with an analysis's own image."""
    session = lesion.get("ses")
    if anatomy.separate:
        if session and session != anatomy.session and not is_on_other_image:
            return f"it is on the anatomy of ses-{session}, and the runs on ses-{anatomy.session}'s"
        if not session and not (on_grid and _suits_all_sessions(index, lesion, anatomy)):
            return "the sessions have anatomies of their own, and its name has no ses-"
    image = anatomy.image
    rival = anatomy.rival
    if not (image and rival) or is_on_other_image or _in_one_place(image, rival):
        return None
    if not on_grid or on_grid_of(lesion.path, rival):
        return f"it goes with {rival.name}, and the runs with {image}, which lies elsewhere"
    return None


def _why_on_other_t1w(
    index: Index, lesion: Entry, anatomy: Anatomy, drawn_on: list[Entry]
) -> str | None:
    """Why a mask may be on a T1w image that is not registered to a raw anatomy, and lies apart."""
    image = anatomy.image
    if not (image and any(entry.path == image for entry in anatomy.raw)):
        return None
    candidates = drawn_on or [
        entry
        for entry in index.files(lesion.get("sub"), "T1w", ANY_IMAGES)
        if _suits_name(lesion, entry) and not entry.get("desc")
    ]
    for other in candidates:
        is_of_visit = not anatomy.separate or other.get("ses") == anatomy.session
        is_unregistered = other.path not in (image, *anatomy.others_for(lesion.path))
        may_be_under = is_of_visit and is_unregistered and on_grid_of(lesion.path, other.path)
        if may_be_under and not _in_one_place(image, other.path):
            return (
                f"it may be drawn on {other.path.name}, where the head lies elsewhere than in "
                f"{image.name} (a --bids-filter-file can choose the t1w)"
            )
    return None


def _from_raw_t1w(index: Index, lesion: Entry, anatomy: Anatomy, on_grid: bool) -> _Placement:
    """The placement of a mask on a raw T1w image, by fMRIPrep's transform if it needs one."""
    image = anatomy.image
    is_processed = image and "_desc-preproc" in image.name
    transforms = [
        entry.path
        for entry in (index.files(lesion.get("sub"), "xfm", [".txt"]) if is_processed else ())
        if entry.values(("from", "to")) == ("orig", "T1w")
        and _suits_name(lesion, entry)
        and not entry.get("task")
    ]
    if len(transforms) == 1:
        return transforms[0]
    plain_t1w = [
        entry
        for entry in anatomy.raw
        if not anatomy.separate or entry.get("ses") == anatomy.session
        if role_in(entry.path.name) != "contrast"
    ]
    all_registered = all(entry.path in (image, *anatomy.others) for entry in plain_t1w)
    is_cropped_from_anatomy = image and all_registered and lies_on(lesion.path, [image])
    if len(transforms) > 1 or (len(plain_t1w) > 1 and not (on_grid or is_cropped_from_anatomy)):
        return "it could be drawn on any of several T1w images, and no one transform is its own"
    return None


def _to_anatomy(index: Index, lesion: Entry, anatomy: Anatomy) -> _Placement:
    """The placement of a mask on the anatomy, for runs that are registered to that."""
    is_on_other_image = _is_on_other_image(lesion, anatomy)
    on_grid = bool(anatomy.image and on_grid_of(lesion.path, anatomy.image))
    if reason := _why_of_other_anatomy(index, lesion, anatomy, is_on_other_image, on_grid):
        return reason
    if is_anatomical(lesion.get("space")):
        return None
    drawn_on = [entry for entry in anatomy.raw if _suits_name(lesion, entry)]
    if reason := _why_on_other_t1w(index, lesion, anatomy, drawn_on):
        return reason
    if is_on_other_image:
        return None
    only_on_anatomy = on_grid and not any(on_grid_of(lesion.path, raw.path) for raw in drawn_on)
    if only_on_anatomy and (drawn_on or not lesion.get("ses")):
        return None
    return _from_raw_t1w(index, lesion, anatomy, on_grid)


def _placement(index: Index, lesion: Entry, run: Run, anatomy: Anatomy) -> _Placement:
    """The placement of a mask for a run in any space."""
    space = lesion.space
    of_runs = in_words(run.space) if run.space else "scanner coordinates"
    if not lesion.path.name.startswith("sub-"):
        return "its name is not of BIDS, and so does not give its space"
    if not is_patient_space(run.space) or not is_patient_space(space):
        same = space == run.space or (not space and on_grid_of(lesion.path, run.path))
        of_mask = in_words(space) if space else "the patient's own space"
        return None if same else f"it is in {of_mask}, and the runs are in {of_runs}"
    if run.transform or is_anatomical(run.space) or (run.raw and anatomy.image):
        return _to_anatomy(index, lesion, anatomy)
    same_session = lesion.get("ses") in (None, run.entry.get("ses"))
    if is_native(space) and (on_grid_of(lesion.path, run.path) or (same_session and not run.space)):
        return None
    return f"the runs are in {of_runs}, and no transform leads from there to its anatomy"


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


def _best_mask(usable: list[Entry], run: Run) -> Entry | None:
    """The mask with the most standard name, of the run's session; or ``None`` if several tie."""

    def rank(entry: Entry) -> tuple[bool, bool, bool]:
        standard = {(entry.get(key) or "").lower() for key in ("label", "desc")} & {"lesion", "l"}
        return not standard, entry.suffix not in ("roi", "mask"), not entry.get("space")

    best = nearest([entry for entry in usable if rank(entry) == min(map(rank, usable))], run)
    differ_only_in_grid = (
        len({re.sub(r"_(res|den)-[^_]+", "", mask.path.name) for mask in best}) == 1
    )
    if differ_only_in_grid:
        best = [entry for entry in best if grid_of(entry) == grid_of(run.entry)] or best
    return best[0] if len(best) == 1 else None


def find_lesion(index: Index, run: Run, anatomy: Anatomy, selection: Selection) -> FoundLesion:
    """The one mask that is named as a lesion and lies in the run's space."""
    every = index.every(run.entry.get("sub"))
    files = [entry for entry in every if _may_be_lesion(entry) and selection.passes(entry, "roi")]
    placements = {
        entry.path: _placement(index, entry, run, anatomy)
        for entry in files
        if names_a_lesion(_description(entry))
    }
    usable = [entry for entry in files if not isinstance(placements.get(entry.path, ""), str)]
    used = _best_mask(usable, run)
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
    rests_on_scanner = is_native(run.space) and not run.transform and not anatomy.image
    if rests_on_scanner and not on_grid_of(used.path, run.path):
        message = (
            f"No transform leads from the functional images to {used.path.name}, so its distances "
            "rest on scanner coordinates alone; give the transforms, or maps in its space."
        )
        notices.append(Notice(Code.ANATOMY_UNREGISTERED, message, used.path.name))
    notices += other_session(used.path, used.get("ses"), run)
    transform = placements[used.path]
    return FoundLesion(used.path, transform if isinstance(transform, Path) else None, notices)
