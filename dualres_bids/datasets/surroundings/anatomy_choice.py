"""Which of several anatomical images serves: one that covers the brain, and that registers."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from ...errors import DualresError
from ...geometry.brain import brain_mask
from ...geometry.grids import Volume, apply_affine, lookup, voxel_edges
from ...geometry.register_to_anatomy import RegistrationTarget
from ...images.formats import open_image
from ...images.headers import peek, read_geometry
from ...images.nifti import axis_order, read_companion
from ...images.roles import THIN_MM, role_in
from ...notices import Code, Notice
from ..layout.index import Entry, Index

#: A small adult brain: from side to side, from back to front, and in height.
_BRAIN_MM = np.array([130.0, 160.0, 120.0])
#: An image covers the brain if it holds this share of it, or of what the best image holds. Set by
#: judgement.
ENOUGH_COVERAGE = 0.9
#: The words of the note on the images that were not chosen.
_COVERS_LESS = "it covers less of the brain"
_NOT_REGISTERED = "the runs do not register to it"
_REMEDY = "the t1w entry of a --bids-filter-file can choose another"
#: A raw run, and the form of the headers by which it is read.
Probe = tuple[Path, str]


def brain_share(path: Path) -> float:
    """The share of a small brain's bounding box that fits into an image, by its header."""
    try:
        geometry = peek(path)
    except DualresError:
        return 0.0
    needed = _BRAIN_MM[axis_order(geometry.affine)[:, 0].astype(int)]
    return float(np.minimum(geometry.shape * voxel_edges(geometry.affine) / needed, 1).prod())


def is_thick(path: Path) -> bool:
    """Whether an image's slices are too thick to show the gyri across them, by its header."""
    try:
        return bool(voxel_edges(peek(path).affine).max() > THIN_MM)
    except DualresError:
        return True


@lru_cache(maxsize=16)
def _coverage(_: Index, image: Path, bold: Path, xform: str) -> float:
    """The share of a run's brain that an image holds, or 0 if the two do not register.

    The index is only part of the cache's key, so that a new index reads the files again.
    """
    try:
        series = open_image(bold, series=True)
        anatomy = read_companion(image, xform).volume
        data = np.median(series.first_volumes(15), axis=0)
        run = Volume(data, data != 0, read_geometry(series, xform).affine)
        run = Volume(data, brain_mask(run), run.affine)
        if not run.mask.any() or anatomy.data.max() <= max(anatomy.data.min(), 0):
            return 0.0
        registration = RegistrationTarget(anatomy).register(run, [np.eye(4)])
    except DualresError as error:
        if error.may_pass:
            raise
        return 0.0
    points = apply_affine(registration.motion, run.points)
    return (
        float(lookup(anatomy.mask, anatomy.affine, points).mean()) if registration.trusted else 0.0
    )


def choose_image(
    index: Index, ranked: Sequence[Entry], probe: Probe | None, near: Sequence[Entry]
) -> tuple[Entry, list[Notice]]:
    """The first of the ``ranked`` images that serves, and a note on the others.

    The ``probe`` is registered to them, if there is a choice. Those ``near`` are of its session.
    """
    shares = {entry.path: brain_share(entry.path) for entry in ranked} if len(ranked) > 1 else {}
    reasons = {
        path: _COVERS_LESS if share else "it cannot be read"
        for path, share in shares.items()
        if share < ENOUGH_COVERAGE * max(shares.values())
    }
    complete = [entry for entry in ranked if entry.path not in reasons]
    coverages = {}
    chosen = complete[0]
    if role_in(chosen.path.name) != "contrast":  # Those images have a role of their own.
        ranked = [entry for entry in ranked if role_in(entry.path.name) != "contrast"]
        complete = [entry for entry in complete if entry in ranked]
    if probe and len(complete) > 1:
        for entry in complete:
            coverages[entry.path] = _coverage(index, entry.path, *probe)
            if coverages[entry.path] >= ENOUGH_COVERAGE:
                break
        chosen = max(complete, key=lambda entry: coverages.get(entry.path, 0))
    reasons |= {
        path: _COVERS_LESS if share else _NOT_REGISTERED for path, share in coverages.items()
    }
    not_chosen = [
        f"{entry.path.name} ({reasons[entry.path]})" if entry.path in reasons else entry.path.name
        for entry in ranked
        if entry is not chosen and (entry.path in reasons or (probe and entry in near))
    ]
    message = f"The anatomy is {chosen.path.name}, and not {' or '.join(not_chosen)}; {_REMEDY}."
    notices = [Notice(Code.ANATOMY_CHOSEN, message, chosen.path.name)] if not_chosen else []
    return chosen, notices


def missing_anatomy(index: Index, subject: str | None) -> Notice:
    """The note that raw runs have no anatomy, with the images that cannot stand in for it."""
    others = [
        entry.path.name
        for entry in index.every(subject)
        if entry.path.parent.name == "anat" and entry.root in index.given
        if entry.extension.startswith(".nii") and entry.suffix not in ("roi", "mask", "dseg")
    ]
    passed = f", and {' and '.join(others)} passed over" if others else ""
    message = (
        f"No T1w or UNIT1 image was found{passed}, so there is no navigation map; add one to the "
        "anat folder, and check any --bids-filter-file."
    )
    return Notice(Code.NO_ANATOMY, message)
