"""Notices about an unusual response: one that is late, only to the cue, or nearly all negative."""

import numpy as np

from ..geometry.grids import Array, voxel_volume
from ..notices import Code, Notice
from .field import Field

# These limits were set by judgement. The table `sound_runs` of docs/evidence/functions.md tests
# that sound runs are not called late.

#: A smaller volume of late or cue-only tissue gets no notice.
_MIN_NOTICE_ML = 0.2
#: Late tissue gets a notice from this share of the responding tissue on. Less is normal, since the
#: veins of any strong response are a little late.
_MIN_LATE_SHARE = 0.1
#: Late tissue gets a notice from this volume on, whatever its share.
_LARGE_LATE_ML = 2.5
#: The marks are mostly negative from this share on.
_MOSTLY_NEGATIVE_SHARE = 0.9


def _is_notable(late: Array, responding: Array, voxel_ml: float) -> bool:
    """Whether enough of the ``responding`` (n,) voxels are ``late`` (n,) to deserve a notice."""
    beyond_veins_ml = min(_MIN_LATE_SHARE * responding.sum() * voxel_ml, _LARGE_LATE_ML)
    return bool(late.sum() * voxel_ml >= max(_MIN_NOTICE_ML, beyond_veins_ml))


def _near_lesion(voxels: Array, distance: Array | None, margin: float) -> Array:
    """Those of ``voxels`` (n,) within ``margin`` mm of the lesion; none if there is no lesion."""
    return np.zeros_like(voxels) if distance is None else voxels & (distance <= margin)


def late_notices(
    field: Field, marked: Array, distance: Array | None, margin: float
) -> list[Notice]:
    """A notice if much of the tissue that responds to this contrast does so late.

    Tissue within ``margin`` mm of the lesion comes first. ``distance`` (n,) is from it, in mm.
    """
    if not field.late:
        return []
    voxel_ml = voxel_volume(field.affine) / 1000
    responding = (marked | field.second_tier(marked)) & (field.mean > 0)
    late = field.late.fitted & responding

    responding_near = _near_lesion(responding, distance, margin)
    late_near = late & responding_near
    if _is_notable(late_near, responding_near, voxel_ml):
        seconds = np.median(field.late.delay[late_near])
        headline = (
            f"Tissue within {margin:g} mm of the lesion responds about {seconds:.0f} s late, as "
            "veins and diseased vessels do. More may work there than the map shows."
        )
        message = (
            f"{headline} The {late_near.sum() * voxel_ml:.1f} ml that were found are fitted with "
            "their delay; the web page's viewer has the map of the delay."
        )
        return [Notice(Code.LATE_NEAR_LESION, message, headline=headline)]

    late_marked = late & marked
    if not _is_notable(late_marked, responding & marked, voxel_ml):
        return []
    seconds = np.median(field.late.delay[late_marked])
    message = (
        f"{late_marked.sum() * voxel_ml:.1f} ml of the activated tissue respond about "
        f"{seconds:.0f} s late, as veins and diseased vessels do, and "
        "are fitted with their delay; the web page's viewer has the map of the delay."
    )
    return [Notice(Code.LATE_TISSUE, message)]


def cue_notices(field: Field, marked: Array, distance: Array | None, margin: float) -> list[Notice]:
    """A notice about tissue that is unmarked only because its response is not sustained.

    Tissue within ``margin`` mm of the lesion comes first. ``distance`` (n,) is from it, in mm.
    """
    if not field.shape:
        return []
    voxel_ml = voxel_volume(field.affine) / 1000
    cue_only = field.shape.cue & ~marked
    fact = "respond only as a block starts or ends, as to its cue, and are not marked."
    near_ml = _near_lesion(cue_only, distance, margin).sum() * voxel_ml
    if near_ml >= _MIN_NOTICE_ML:
        place = f"{near_ml:.1f} ml within {margin:g} mm of the lesion"
        headline = f"{place} {fact} They may still work."
        return [Notice(Code.CUE_NEAR_LESION, headline, headline=headline)]
    total_ml = cue_only.sum() * voxel_ml
    if total_ml < _MIN_NOTICE_ML:
        return []
    message = f"{total_ml:.1f} ml {fact}"
    if field.expected is None:
        message += " Give the task's function, so that such a response counts in its expected area."
    return [Notice(Code.CUE_RESPONSE, message)]


def sign_notices(field: Field, marked: Array) -> list[Notice]:
    """A warning if nearly all marks are deactivation."""
    if not marked.any():
        return []
    share = (field.mean[marked] < 0).mean()
    if share < _MOSTLY_NEGATIVE_SHARE:
        return []
    message = (
        f"The signal falls with the task in {share:.0%} of the marked tissue. Task and rest, or "
        "the contrast's two sides, may be exchanged; check the events and the contrast."
    )
    return [Notice(Code.MOSTLY_NEGATIVE, message)]
