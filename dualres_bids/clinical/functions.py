"""What a task maps, and where in the template that is expected (docs/clinic/functions.md)."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import ndimage

from ..errors import ParameterError
from ..geometry.grids import Volume, grid_points, voxel_edges
from ..geometry.resampling import nearest_on
from .freesurfer import PLAIN, WHITE_MATTER

#: The hemispheres that must respond. Whichever it is, both are searched alike.
Responds = Literal["left", "right", "both", "either"]

#: A region reaches this far beyond its gyri, since a brain differs from the atlas.
_WIDENED_MM = 4.0
_GRID_MM = 2.0
#: The bits of a region's values: any voxel has the first. The others are for its gyri, its centre,
#: and what lies beyond the midline's band.
INSIDE = 1
GYRUS = 2
CENTRAL = 4
LATERAL = 8
#: The response of one hemisphere spills this far over the midline.
_MIDLINE_MM = 4.0
#: The centre of a region with a ball has this share of its radius. Without one, all is central.
_CENTRAL_SHARE = 0.6


@dataclass(frozen=True)
class Function:
    """What a task maps. Its ``cortex``, in words, is made of the atlas's ``gyri`` of both sides.

    With a ``ball``, only the part within it counts. That is x, y and z of the right one's centre
    and a radius, in MNI millimetres. Of `either` hemisphere, one may be the ``usual`` one.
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
KNOWN = {
    each.name: each
    for each in (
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
    """A name's first word if that is a side, and the rest."""
    first, _, rest = name.partition(" ")
    return (first, rest) if first in ("left", "right") else ("", name)


#: The atlas's names, without their sides.
GYRI = sorted({_split_side(name)[1] for n, name in PLAIN.items() if n not in WHITE_MATTER})


def _suggestion(word: str, choices: Sequence[str]) -> str:
    close = difflib.get_close_matches(word, choices, 1, cutoff=0.7)
    return f"write {close[0]}" if close else f"use one of {', '.join(choices)}"


def _own_function(name: str, parts: Sequence[str]) -> Function:
    """A site's function. The sides that its gyri name must respond."""
    named = [_split_side(" ".join(part.lower().split())) for part in parts]
    for _, gyrus in named:
        if gyrus not in GYRI:
            raise ParameterError(
                f"The function {name} names {gyrus!r}, which the atlas lacks; "
                f"{_suggestion(gyrus, GYRI)}."
            )
    gyri = tuple(dict.fromkeys(gyrus for _, gyrus in named))
    sides = {frozenset(side for side, own in named if own == gyrus) for gyrus in gyri}
    by_sides: dict[frozenset[str], Responds] = {
        frozenset({""}): "either",
        frozenset({"left"}): "left",
        frozenset({"right"}): "right",
        frozenset({"left", "right"}): "both",
    }
    responds = by_sides.get(sides.pop())
    if sides or not responds:
        raise ParameterError(
            f"The function {name} names its gyri with different sides; name all on the left, all "
            "on the right, all on both, or all without a side."
        )
    usual = LANGUAGE.usual if name.lower() == LANGUAGE.name else None
    return Function(name, " or ".join(gyri), gyri, responds, usual=usual)


def function_of(text: str) -> Function:
    """A known function by its name, or a site's own as ``NAME:GYRUS+GYRUS``.

    >>> function_of("Right_Hand").responds
    'left'
    >>> function_of("reading: left fusiform gyrus + left lingual gyrus").gyri
    ('fusiform gyrus', 'lingual gyrus')
    """
    name, colon, gyri = (part.strip() for part in text.partition(":"))
    if colon and name:
        return _own_function(name, gyri.split("+"))
    spelled = "-".join(text.lower().replace("_", " ").split())
    if spelled not in KNOWN:
        raise ParameterError(
            f"The function {text!r} is not known; {_suggestion(spelled, list(KNOWN))}, or define "
            "it from the atlas's names, as in 'reading:fusiform gyrus+lingual gyrus'."
        )
    return KNOWN[spelled]


def region_in(atlas: Volume, function: Function) -> Volume:
    """Where a function is expected in the template: negative on the left, positive on the right.

    A value's size has the bits `INSIDE`, `GYRUS`, `CENTRAL` and `LATERAL`. The two halves are
    mirror images, so that neither side is searched harder.
    """
    reach = np.abs(grid_points((2, 2, 2), atlas.affine @ np.diag([*atlas.data.shape, 1])))
    half = np.ceil(reach.max(axis=0) / _GRID_MM).astype(int)
    shape = tuple(2 * half)
    affine = np.diag([*[_GRID_MM] * 3, 1.0])
    affine[:3, 3] = -_GRID_MM * (half - 0.5)

    numbers = [n for n, name in PLAIN.items() if _split_side(name)[1] in function.gyri]
    gyri = nearest_on(np.isin(atlas.data, numbers), atlas.affine, shape, affine)
    gyri |= gyri[::-1]
    if not gyri.any():
        raise ParameterError(f"The atlas has no {function.cortex}; name a gyrus beside it.")
    inside = ndimage.distance_transform_edt(~gyri, voxel_edges(affine)) <= _WIDENED_MM
    region = Volume(inside, inside, affine).cropped(1)
    points = region.points
    share_of_radius = np.zeros(len(points))
    if function.ball:
        *centre, radius = function.ball
        on_the_right = np.c_[np.abs(points[:, 0]), points[:, 1:]]
        share_of_radius = np.linalg.norm(on_the_right - centre, axis=1) / radius
    bits = INSIDE + GYRUS * gyri[inside] + CENTRAL * (share_of_radius <= _CENTRAL_SHARE)
    bits += LATERAL * (np.abs(points[:, 0]) > _MIDLINE_MM)
    region = region.filled((np.sign(points[:, 0]) * bits * (share_of_radius <= 1)).astype(np.int8))
    return region.within(region.data != 0).cropped(1)
