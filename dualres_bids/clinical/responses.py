"""What is said of a response that is unusual: late, only to the cue, or nearly all negative."""

import numpy as np

from ..geometry.grids import Array, voxel_volume
from ..notices import Code, Notice
from .field import Field

_LEAST_ML = 0.2
_MOSTLY = 0.9
#: The veins of any strong response are a little late. Late tissue is worth a word from this share
#: of the tissue that responds on, or from this volume.
_BEYOND_VEINS = 0.1
_MUCH_ML = 2.5


def _is_notable(late: Array, responding: Array, ml: float) -> bool:
    size = late.sum() * ml
    return bool(size >= max(_LEAST_ML, min(_BEYOND_VEINS * responding.sum() * ml, _MUCH_ML)))


def late_notices(
    field: Field, marked: Array, distance: Array | None, margin: float
) -> list[Notice]:
    """Name late tissue that responds to this contrast. ``distance`` (n,) is from the lesion."""
    if not (late := field.late):
        return []
    responds = (marked | field.second_tier(marked)) & (field.mean > 0)
    own = late.fitted & responds
    beside = responds & (distance is not None and distance <= margin)
    near = own & beside
    ml = voxel_volume(field.affine) / 1000
    if _is_notable(near, beside, ml):
        seconds = np.median(late.delay[near])
        headline = (
            f"Tissue within {margin:g} mm of the lesion responds about {seconds:.0f} s late, as "
            "veins and diseased vessels do. More may work there than the map shows."
        )
        message = (
            f"{headline} The {near.sum() * ml:.1f} ml that were found are fitted with their delay; "
            "the web page's viewer has the map of the delay."
        )
        return [Notice(Code.LATE_NEAR_LESION, message, headline=headline)]
    if not _is_notable(own & marked, responds & marked, ml):
        return []
    size = (own & marked).sum() * ml
    message = (
        f"{size:.1f} ml of the activated tissue respond about "
        f"{np.median(late.delay[own & marked]):.0f} s late, as veins and diseased vessels do, and "
        "are fitted with their delay; the web page's viewer has the map of the delay."
    )
    return [Notice(Code.LATE_TISSUE, message)]


def cue_notices(field: Field, marked: Array, distance: Array | None, margin: float) -> list[Notice]:
    """Name tissue that is unmarked only because its response is not sustained."""
    if not field.shape:
        return []
    own = field.shape.cue & ~marked
    ml = voxel_volume(field.affine) / 1000
    near = own & (distance is not None and distance <= margin)
    fact = "respond only as a block starts or ends, as to its cue, and are not marked."
    if near.sum() * ml >= _LEAST_ML:
        place = f"{near.sum() * ml:.1f} ml within {margin:g} mm of the lesion"
        headline = f"{place} {fact} They may still work."
        return [Notice(Code.CUE_NEAR_LESION, headline, headline=headline)]
    if own.sum() * ml < _LEAST_ML:
        return []
    message = f"{own.sum() * ml:.1f} ml {fact}"
    if field.expected is None:
        message += " Give the task's function, so that such a response counts in its expected area."
    return [Notice(Code.CUE_RESPONSE, message)]


def sign_notices(field: Field, marked: Array) -> list[Notice]:
    """A warning if nearly all marks are deactivation."""
    if not marked.any() or (share := (field.mean[marked] < 0).mean()) < _MOSTLY:
        return []
    message = (
        f"The signal falls with the task in {share:.0%} of the marked tissue. Task and rest, or "
        "the contrast's two sides, may be exchanged; check the events and the contrast."
    )
    return [Notice(Code.MOSTLY_NEGATIVE, message)]
