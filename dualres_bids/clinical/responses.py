"""What is said of a response that is unusual: late, or nearly all negative."""

import numpy as np

from ..geometry.grids import Array, voxel_volume
from ..notices import Code, Notice
from .field import Field

_LEAST_ML, _MOSTLY = 0.2, 0.9


def late_notices(
    field: Field, marked: Array, distance: Array | None, margin: float
) -> list[Notice]:
    """Name late tissue that responds to this contrast. ``distance`` (n,) is from the lesion."""
    if not (late := field.late):
        return []
    own = late.fitted & (marked | field.second_tier(marked)) & (field.mean > 0)
    near = own & (distance is not None and distance <= margin)
    ml = voxel_volume(field.affine) / 1000
    if near.sum() * ml >= _LEAST_ML:
        seconds = np.median(late.delay[near])
        headline = (
            f"Tissue within {margin:g} mm of the lesion responds about {seconds:.0f} s late, as "
            "veins and diseased vessels do. More may work there than the map shows."
        )
        message = (
            f"{headline} The {near.sum() * ml:.1f} ml that were found are fitted with their delay; "
            "see the map of the delay."
        )
        return [Notice(Code.LATE_NEAR_LESION, message, headline=headline)]
    if (size := (own & marked).sum() * ml) < _LEAST_ML:
        return []
    message = (
        f"{size:.1f} ml of the activated tissue respond about "
        f"{np.median(late.delay[own & marked]):.0f} s late, as veins and diseased vessels do, and "
        "are fitted with their delay; see the map of the delay."
    )
    return [Notice(Code.LATE_TISSUE, message)]


def sign_notices(field: Field, marked: Array) -> list[Notice]:
    """A warning if nearly all marks are deactivation."""
    if not marked.any() or (share := (field.mean[marked] < 0).mean()) < _MOSTLY:
        return []
    message = (
        f"The signal falls with the task in {share:.0%} of the marked tissue. Task and rest, or "
        "the contrast's two sides, may be exchanged; check the events and the contrast."
    )
    return [Notice(Code.MOSTLY_NEGATIVE, message)]
