"""Whether a lesion, or the signal loss beside it, covers tissue where a task is expected."""

from collections.abc import Callable

from ..geometry.grids import Array, voxel_volume
from ..notices import Code, Notice
from .expected import BESIDE_MM, SIDES, Expected
from .lesion import lesion_distance

#: Less than this is within the error of the atlas and of the registration.
_LEAST_ML = 1.0


def covered_notices(
    expected: Expected, mask: Array, affine: Array, lacks_signal: Callable[[Array], Array]
) -> list[Notice]:
    """A warning for each side that should respond, and that the lesion ``mask`` affects.

    ``lacks_signal`` tells which points (n, 3) have no data.
    """
    if not (gyri := expected.gyri):
        return []
    notices = []
    ml = voxel_volume(gyri.affine) / 1000
    for side in expected.wanted:
        points = gyri.points[gyri.values == side]
        if not len(points):
            continue
        distance = lesion_distance(points, mask, affine)
        inside = distance == 0
        lost = ~inside & (distance <= BESIDE_MM) & lacks_signal(points)
        if (inside | lost).sum() * ml < _LEAST_ML:
            continue
        amounts = {"the lesion covers": inside, "signal loss beside the lesion covers": lost}
        said = " and ".join(
            f"{words} {own.sum() * ml:.1f} ml"
            for words, own in amounts.items()
            if own.sum() * ml >= 0.1
        )
        function = expected.function
        headline = (
            f"“{function.name}” is expected in the {SIDES[side]} {function.cortex}, of which {said}"
            f" ({(inside | lost).mean():.0%} of it). Working tissue may go unseen there."
        )
        message = f"{headline} Map that tissue by other means."
        notices.append(Notice(Code.EXPECTED_COVERED, message, headline=headline))
    return notices
