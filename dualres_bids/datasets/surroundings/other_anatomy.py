"""A subject's anatomical images besides the one that the runs are registered to."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ...errors import DualresError
from ...images.drawn_on import possible_images
from ...images.headers import peek
from ...images.roles import role_in
from ...images.spaces import is_native
from ..layout.index import ANY_IMAGES, Entry, Index
from ..layout.selection import Selection

_SUFFIXES = "T1w", "FLAIR", "T2w"


def _is_a_scan(entry: Entry) -> bool:
    """Whether it is a magnitude image as it was scanned, and no other version of one."""
    as_scanned = is_native(entry.space) and not (entry.get("desc") or entry.get("label"))
    return as_scanned and entry.get("part") in (None, "mag") and entry.get("echo") in (None, "1")


def find_other_anatomy(
    index: Index, run: Entry, anatomy: Entry | None, selection: Selection
) -> tuple[list[Path], list[Path]]:
    """The other images of the visit, and those of visits without fMRI.

    Surgery may lie between two visits with fMRI, so each of those keeps to its own. An ``anatomy``
    that is not raw was made from the plain T1w images, which therefore add nothing.
    """
    subject = run.get("sub")
    own_sessions = {None, run.get("ses"), anatomy and anatomy.get("ses")}
    with_fmri = {entry.get("ses") for entry in index.every(subject) if entry.get("task")}
    has_raw_anatomy = anatomy and not anatomy.get("desc")
    own, other_days = [], []
    for suffix in _SUFFIXES:
        for entry in filter(_is_a_scan, index.files(subject, suffix, ANY_IMAGES)):
            is_anatomy = anatomy and entry.path.name == anatomy.path.name
            if is_anatomy or not (selection.passes(entry, suffix.lower()) and entry.path.exists()):
                continue
            if role_in(entry.path.name) == "T1w" and not has_raw_anatomy:
                continue
            if entry.get("ses") in own_sessions:
                own.append(entry.path)
            elif entry.get("ses") not in with_fmri:
                other_days.append(entry.path)
    return own, other_days


def drawn_on(mask: Path, images: Sequence[Path]) -> list[Path]:
    """Those ``images`` that a mask may be drawn on, by their headers."""
    affines = {}
    for image in images:
        with suppress(DualresError):
            affines[image.name] = peek(image).affine
    with suppress(DualresError):
        grid = peek(mask)
        names = possible_images(mask.name, grid.shape, grid.affine, affines)
        return [image for image in images if image.name in names]
    return []
