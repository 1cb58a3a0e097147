"""What a task maps, and where in the template that is expected (docs/method/functions.md)."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import ndimage

from ..errors import ParameterError
from ..geometry.grids import Array, Volume, grid_points, voxel_edges
from ..geometry.resampling import nearest_on
from .freesurfer import PLAIN, WHITE_MATTER

#: The hemispheres that must respond. Whichever it is, both are searched alike.
Responds = Literal["left", "right", "both", "either"]

# The bit flags of a region's voxels.

#: Every voxel of the region has this flag.
INSIDE = 1
#: The voxel lies in the function's gyri, and not only in the margin around them.
GYRUS = 2
#: The voxel lies in the centre of the region.
CENTRAL = 4
#: The voxel lies further than `_MIDLINE_MM` from the midline.
LATERAL = 8

#: The voxel size of a region's image.
_GRID_MM = 2.0

# These limits were set by judgement, with those of `expected.py` (docs/evidence/functions.md).

#: A region reaches this far beyond its gyri, since a brain differs from the atlas.
_MARGIN_MM = 4.0
#: The response of one hemisphere spills this far over the midline.
_MIDLINE_MM = 4.0
#: The centre of a region with a ball has this share of its radius. Without one, all is central.
_CENTRAL_SHARE = 0.6


@dataclass(frozen=True)
class Function:
    """A brain function that a task maps. The fields are stored by name.

    - ``cortex`` names its region for a reader, and ``gyri`` has that region's plain names in the
      atlas, without sides.
    - ``responds`` says which hemispheres must respond.
    - ``ball`` is (x, y, z, radius) in MNI millimetres. If given, the region ends at this ball in
      the right hemisphere, and at its mirror image in the left.
    - ``usual`` is the hemisphere that usually responds, where either may.
    """

    name: str
    cortex: str
    gyri: tuple[str, ...]
    responds: Responds = "either"
    ball: tuple[float, float, float, float] | None = None
    usual: Literal["left", "right"] | None = None


_CENTRAL_GYRI = "precentral gyrus", "postcentral gyrus"
_HANDS = Function("hands", "hand area", _CENTRAL_GYRI, "both", (38, -22, 58, 22))
_FEET = Function(
    "feet", "foot area", (*_CENTRAL_GYRI, "paracentral lobule"), "both", (8, -28, 68, 22)
)
LANGUAGE = Function(
    "language",
    "language cortex",
    (
        "inferior frontal gyrus (pars opercularis)",
        "inferior frontal gyrus (pars triangularis)",
        "superior temporal gyrus",
        "middle temporal gyrus",
        "supramarginal gyrus",
    ),
    usual="left",
)
_AUDITORY = "transverse temporal gyrus", "superior temporal gyrus"
_VISUAL = "pericalcarine cortex", "cuneus", "lingual gyrus", "lateral occipital cortex"
#: The built-in functions, by name.
KNOWN = {
    function.name: function
    for function in (
        replace(_HANDS, name="left-hand", responds="right"),
        replace(_HANDS, name="right-hand", responds="left"),
        _HANDS,
        replace(_FEET, name="left-foot", responds="right"),
        replace(_FEET, name="right-foot", responds="left"),
        _FEET,
        Function("face", "face area", _CENTRAL_GYRI, ball=(54, -8, 34, 24)),
        LANGUAGE,
        Function("hearing", "auditory cortex", _AUDITORY, ball=(54, -20, 8, 24)),
        Function("vision", "visual cortex", (*_VISUAL, "fusiform gyrus")),
    )
}
FUNCTION_HELP = f"{', '.join(KNOWN)}, or your own as NAME:GYRUS+GYRUS"


def _split_side(name: str) -> tuple[str, str]:
    """Split a plain name into "left", "right" or "", and the rest of the name."""
    first, _, rest = name.partition(" ")
    return (first, rest) if first in ("left", "right") else ("", name)


#: The atlas's names, without their sides.
GYRI = sorted(
    {_split_side(name)[1] for number, name in PLAIN.items() if number not in WHITE_MATTER}
)
#: The hemispheres that must respond, by the sides with which a custom function names each gyrus.
_RESPONDS_BY_SIDES: dict[frozenset[str], Responds] = {
    frozenset({""}): "either",
    frozenset({"left"}): "left",
    frozenset({"right"}): "right",
    frozenset({"left", "right"}): "both",
}


def _suggestion(word: str, choices: Sequence[str]) -> str:
    """The remedy for a misspelt word: the nearest of ``choices``, or else a list of them all."""
    close = difflib.get_close_matches(word, choices, 1, cutoff=0.7)
    return f"write {close[0]}" if close else f"use one of {', '.join(choices)}"


def _custom_function(name: str, parts: Sequence[str]) -> Function:
    """The function that a site defines by the gyri ``parts``, whose named sides must respond."""
    named = [_split_side(" ".join(part.lower().split())) for part in parts]
    for _, gyrus in named:
        if gyrus not in GYRI:
            raise ParameterError(
                f"The function {name} names {gyrus!r}, which the atlas lacks; "
                f"{_suggestion(gyrus, GYRI)}."
            )
    gyri = tuple(dict.fromkeys(gyrus for _, gyrus in named))
    side_sets = {frozenset(side for side, other in named if other == gyrus) for gyrus in gyri}
    responds = _RESPONDS_BY_SIDES.get(side_sets.pop()) if len(side_sets) == 1 else None
    if not responds:
        raise ParameterError(
            f"The function {name} names its gyri with different sides; name all on the left, all "
            "on the right, all on both, or all without a side."
        )
    usual = LANGUAGE.usual if name.lower() == LANGUAGE.name else None
    return Function(name, " or ".join(gyri), gyri, responds, usual=usual)


def function_of(text: str) -> Function:
    """Parse the name of a built-in function, or a site's definition ``NAME:GYRUS+GYRUS``.

    >>> function_of("Right_Hand").responds
    'left'
    >>> function_of("reading: left fusiform gyrus + left lingual gyrus").gyri
    ('fusiform gyrus', 'lingual gyrus')
    """
    name, colon, gyri = (part.strip() for part in text.partition(":"))
    if colon and name:
        return _custom_function(name, gyri.split("+"))
    spelled = "-".join(text.lower().replace("_", " ").split())
    if spelled not in KNOWN:
        raise ParameterError(
            f"The function {text!r} is not known; {_suggestion(spelled, list(KNOWN))}, or define "
            "it from the atlas's names, as in 'reading:fusiform gyrus+lingual gyrus'."
        )
    return KNOWN[spelled]


def _symmetric_grid(atlas: Volume) -> tuple[tuple[int, ...], Array]:
    """The shape and affine of a grid that covers the atlas and is symmetric about the origin."""
    corners = grid_points((2, 2, 2), atlas.affine @ np.diag([*atlas.data.shape, 1]))
    half_shape = np.ceil(np.abs(corners).max(axis=0) / _GRID_MM).astype(int)
    affine = np.diag([_GRID_MM, _GRID_MM, _GRID_MM, 1.0])
    affine[:3, 3] = -_GRID_MM * (half_shape - 0.5)
    return tuple(2 * half_shape), affine


def _share_of_radius(function: Function, points: Array) -> Array:
    """The distance (n,) of ``points`` (n, 3) from the centre of their side's ball, in radii.

    It is 0 everywhere for a function without a ball.
    """
    if not function.ball:
        return np.zeros(len(points))
    *centre, radius = function.ball
    on_the_right = np.c_[np.abs(points[:, 0]), points[:, 1:]]
    return np.linalg.norm(on_the_right - centre, axis=1) / radius


def region_in(atlas: Volume, function: Function) -> Volume:
    """The region of the template in which a function is expected, as an image of signed flags.

    A value is negative on the left and positive on the right. Its magnitude has the bit flags
    `INSIDE`, `GYRUS`, `CENTRAL` and `LATERAL`. The two halves are mirror images, so that neither
    side is searched harder.
    """
    shape, affine = _symmetric_grid(atlas)
    numbers = [number for number, name in PLAIN.items() if _split_side(name)[1] in function.gyri]
    gyri = nearest_on(np.isin(atlas.data, numbers), atlas.affine, shape, affine)
    gyri |= gyri[::-1]
    if not gyri.any():
        raise ParameterError(f"The atlas has no {function.cortex}; name a gyrus beside it.")
    inside = ndimage.distance_transform_edt(~gyri, voxel_edges(affine)) <= _MARGIN_MM
    region = Volume(inside, inside, affine).cropped(1)
    points = region.points
    share_of_radius = _share_of_radius(function, points)
    flags = INSIDE + GYRUS * gyri[inside] + CENTRAL * (share_of_radius <= _CENTRAL_SHARE)
    flags += LATERAL * (np.abs(points[:, 0]) > _MIDLINE_MM)
    signed_flags = np.sign(points[:, 0]) * flags * (share_of_radius <= 1)
    region = region.filled(signed_flags.astype(np.int8))
    return region.within(region.data != 0).cropped(1)
