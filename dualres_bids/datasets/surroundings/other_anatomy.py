"""A subject's anatomical images besides the one that the runs are registered to."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ...errors import DualresError
from ...images.drawn_on import Candidate, possible_images
from ...images.headers import peek
from ...images.roles import role_in, roles_for_mask
from ...images.spaces import is_native
from ..layout.index import ANY_IMAGES, Entry, Index
from ..layout.selection import Selection

#: Each suffix, with the filter that it must pass.
_FILTERS = {"T1w": "t1w", "UNIT1": "t1w", "FLAIR": "flair", "T2w": "t2w"}


def _is_a_scan(entry: Entry) -> bool:
    """Whether a file is a magnitude image as it was scanned, and no other version of one."""
    as_scanned = is_native(entry.space) and not (entry.get("desc") or entry.get("label"))
    return as_scanned and entry.get("part") in (None, "mag") and entry.get("echo") in (None, "1")


def find_other_anatomy(
    index: Index, run: Entry, anatomy: Entry | None, selection: Selection
) -> tuple[list[Path], list[Path]]:
    """The other images of the visit; and those that serve only if a lesion is drawn on them.

    The latter may be of a visit without fMRI. Surgery may lie between two visits with fMRI, so
    each of those keeps to its own. An ``anatomy`` that is not raw was made from the plain T1w
    images. Those matter only if a mask on their grid could be taken for one on another image.
    """
    subject = run.get("sub")
    sessions_of_visit = {None, run.get("ses"), anatomy and anatomy.get("ses")}
    with_fmri = {entry.get("ses") for entry in index.every(subject) if entry.get("task")}
    has_raw_anatomy = anatomy and not anatomy.get("desc")
    by_name = {
        entry.path.name: entry
        for suffix, kind in _FILTERS.items()
        for entry in index.files(subject, suffix, ANY_IMAGES)
        if _is_a_scan(entry) and selection.passes(entry, kind) and entry.path.exists()
    }
    by_name.pop(anatomy.path.name if anatomy else "", None)
    of_visit = []
    spare = []
    plain_t1w = []
    for name, entry in by_name.items():
        if entry.get("ses") not in sessions_of_visit:
            if entry.get("ses") not in with_fmri:
                spare.append(entry.path)
        elif entry.suffix == "UNIT1":
            spare.append(entry.path)
        elif role_in(name) == "T1w" and not has_raw_anatomy:
            plain_t1w.append(entry.path)
        else:
            of_visit.append(entry.path)
    spare += [path for path in plain_t1w if lies_on(path, of_visit + spare, by_name=False)]
    return of_visit, spare


def lies_on(mask: Path, images: Sequence[Path], by_name: bool = True) -> list[Path]:
    """Those ``images`` that a mask may be drawn on, by their headers and the mask's name."""
    candidates = []
    for image in images:
        with suppress(DualresError):
            candidates.append(Candidate(image.name, peek(image).affine, role_in(image.name)))
    with suppress(DualresError):
        grid = peek(mask)
        name = mask.name if by_name else ""
        possible = possible_images(name, roles_for_mask(name), grid.shape, grid.affine, candidates)
        return [image for image in images if image.name in possible]
    return []
