"""Whether a lesion, or the signal loss beside it, covers tissue where a task is expected."""

from collections.abc import Callable

from ..geometry.grids import Array, voxel_volume
from ..notices import Code, Notice
from .expected import NEAR_LESION_MM, SIDES, Expected
from .lesion import lesion_distance

#: A smaller volume gets no warning, since it is within the error of the atlas and of the
#: registration. Set by judgement.
_MIN_AFFECTED_ML = 1.0
#: The warning names a cause only if it accounts for this volume, which is its last printed digit.
_MIN_CAUSE_ML = 0.1


def covered_notices(
    expected: Expected, mask: Array, affine: Array, lacks_signal: Callable[[Array], Array]
) -> list[Notice]:
    """A warning for each side that should respond, and that the lesion ``mask`` affects.

    ``lacks_signal`` takes points (n, 3) in mm, and returns which of them (n,) have no data.
    """
    gyri = expected.gyri
    if not gyri:
        return []
    notices = []
    voxel_ml = voxel_volume(gyri.affine) / 1000
    for side in expected.wanted_sides:
        points = gyri.points[gyri.values == side]
        if not len(points):
            continue
        distance = lesion_distance(points, mask, affine)
        in_lesion = distance == 0
        in_dropout = ~in_lesion & (distance <= NEAR_LESION_MM) & lacks_signal(points)
        affected = in_lesion | in_dropout
        if affected.sum() * voxel_ml < _MIN_AFFECTED_ML:
            continue
        ml_by_cause = {
            "the lesion covers": in_lesion.sum() * voxel_ml,
            "signal loss beside the lesion covers": in_dropout.sum() * voxel_ml,
        }
        causes = " and ".join(
            f"{cause} {ml:.1f} ml" for cause, ml in ml_by_cause.items() if ml >= _MIN_CAUSE_ML
        )
        function = expected.function
        headline = (
            f"“{function.name}” is expected in the {SIDES[side]} {function.cortex}, of which "
            f"{causes} ({affected.mean():.0%} of it). Working tissue may go unseen there."
        )
        message = f"{headline} Map that tissue by other means."
        notices.append(Notice(Code.EXPECTED_COVERED, message, headline=headline))
    return notices
