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
from ...images.nifti import axis_order, read_beside
from ...images.roles import THIN_MM, role_in
from ...notices import Code, Notice
from ..layout.index import Entry, Index

#: A small adult brain: from side to side, from back to front, and in height.
_BRAIN_MM = np.array([130.0, 160.0, 120.0])
#: An image covers the brain if it has this share of what the best one has.
ENOUGH = 0.9
_PARTIAL = "it covers less of the brain"
_UNMATCHED = "the runs do not register to it"
_FILTER = "the t1w entry of a --bids-filter-file can choose another"
#: A raw run, and the form of the headers by which it is read.
Probe = tuple[Path, str]


def brain_share(path: Path) -> float:
    """How much of a brain fits into an image, by its header."""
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
def _held(_: Index, image: Path, bold: Path, xform: str) -> float:
    """The share of a run's brain that an image holds, or 0 if the two do not register."""
    try:
        series = open_image(bold, series=True)
        anatomy = read_beside(image, xform).volume
        data = np.median(series.first_volumes(15), axis=0)
        run = Volume(data, data != 0, read_geometry(series, xform).affine)
        run = Volume(data, brain_mask(run), run.affine)
        if not run.mask.any() or anatomy.data.max() <= max(anatomy.data.min(), 0):
            return 0.0
        found = RegistrationTarget(anatomy).register(run, [np.eye(4)])
    except DualresError as error:
        if error.may_pass:
            raise
        return 0.0
    places = apply_affine(found.motion, run.points)
    return float(lookup(anatomy.mask, anatomy.affine, places).mean()) if found.trusted else 0.0


def choose_image(
    index: Index, ranked: Sequence[Entry], probe: Probe | None, near: Sequence[Entry]
) -> tuple[Entry, list[Notice]]:
    """The first of the ``ranked`` images that serves, and a note on the others.

    The ``probe`` is registered to them, if there is a choice. Those ``near`` are of its session.
    """
    shares = {e.path: brain_share(e.path) for e in ranked} if len(ranked) > 1 else {}
    reasons = {p: _PARTIAL for p, share in shares.items() if share < ENOUGH * max(shares.values())}
    reasons |= {path: "it cannot be read" for path in reasons if not shares[path]}
    whole = [entry for entry in ranked if entry.path not in reasons]
    held = {}
    chosen = whole[0]
    if role_in(chosen.path.name) != "contrast":  # Those images have a role of their own.
        ranked = [entry for entry in ranked if role_in(entry.path.name) != "contrast"]
        whole = [entry for entry in whole if entry in ranked]
    if probe and len(whole) > 1:
        for entry in whole:
            held[entry.path] = _held(index, entry.path, *probe)
            if held[entry.path] >= ENOUGH:
                break
        chosen = max(whole, key=lambda entry: held.get(entry.path, 0))
    reasons |= {path: _PARTIAL if share else _UNMATCHED for path, share in held.items()}
    rivals = [
        f"{entry.path.name} ({reasons[entry.path]})" if entry.path in reasons else entry.path.name
        for entry in ranked
        if entry is not chosen and (entry.path in reasons or (probe and entry in near))
    ]
    message = f"The anatomy is {chosen.path.name}, and not {' or '.join(rivals)}; {_FILTER}."
    return chosen, [Notice(Code.ANATOMY_CHOSEN, message, chosen.path.name)] if rivals else []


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
