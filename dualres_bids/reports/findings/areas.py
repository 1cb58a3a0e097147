"""The list of a task's areas, in plain words."""

import re
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from itertools import product

import numpy as np
from scipy import ndimage

from ...clinical.clusters import Cluster
from ...clinical.edit_words import place_words
from ...clinical.expected import SIDES
from ...clinical.gyri import gyri_of
from ...geometry.grids import Array, apply_affine, unmask, voxel_volume
from ...notices import Code
from ...records.context import Context, Hemispheres
from ...records.results import Result
from .distances import distance_words

HEADER = (
    *("Area", "Volume", "Centre x, y, z (mm)", "The same in MNI"),
    *("Place", "To the lesion", "Runs that show it"),
)
ABOUT = (
    "The centre is that of the tissue at half of the area’s own peak or more. Coordinates are the "
    "image’s own, so x = 0 need not be the midline. An area that only one run shows is less "
    "certain. Depths are below the brain’s outer surface, its base included."
)
_UNCERTAIN = (
    "A name is marked as uncertain near a lesion. One from CerebrA also is on the midline, near a "
    "shifted one, and where that atlas matches poorly. Where it does not match, tissue is unnamed."
)
_EXPECTED = (
    "An expected area lies where the task’s function usually is. Any other may still matter: a "
    "tumour can move function."
)
#: Beyond so many areas, only those within the lesion's margin are listed.
_LONGEST = 10
#: The corners of a small cube, in voxels.
_JUST_AROUND = 0.01 * np.array(list(product((-1, 1), repeat=3)))


@dataclass(frozen=True)
class AreaRow:
    """An area as the cells of a table, in the order of `HEADER`.

    Its links lead to a ``point`` in it, and to the one that is ``nearest`` to the lesion.
    """

    area: str
    volume: str = ""
    centre: str = ""
    template: str = ""
    place: str = ""
    lesion: str = ""
    runs: str = ""
    point: list[float] | None = None
    nearest: list[float] | None = None

    @property
    def cells(self) -> tuple[str, ...]:
        """The row's texts."""
        return astuple(self)[: len(HEADER)]


def midline_words(right: float) -> str:
    """A place that is so many millimetres to the right of the midline."""
    side = "right" if right > 0 else "left"
    return "midline" if abs(right) < 3 else f"{abs(right):.0f} mm {side} of the midline"


def short_names(names: Sequence[str]) -> dict[str, str]:
    """Each file's name without the parts that all share.

    >>> short_names(["sub-1_acq-a_z.nii.gz", "sub-1_acq-b_z.nii"])
    {'sub-1_acq-a_z.nii.gz': 'acq-a', 'sub-1_acq-b_z.nii': 'acq-b'}
    """
    parts = {name: re.sub(r"\.nii(\.gz)?$", "", name).split("_") for name in names}
    shared = set.intersection(*map(set, parts.values())) if parts else set()
    return {n: " ".join(p for p in own if p not in shared) or n for n, own in parts.items()}


def runs_words(area: Cluster) -> str:
    """Which of the runs that cover an area show it."""
    shown = area.shown_by or []
    others = area.not_shown_by or []
    count = f"{len(shown)} of {len(shown) + len(others)}"
    if not (shown and others):
        return count
    short = short_names([*shown, *others])
    return f"{count}: {', '.join(short[name] for name in shown)}"


def gyri_words(gyri: Sequence[str], uncertain: Sequence[str] = (), most: int = 3) -> str:
    """The first few gyri as a list in prose.

    >>> gyri_words(["left insula", "left putamen"], ["left putamen"])
    'left insula and left putamen (uncertain)'
    """
    words = [f"{name} (uncertain)" if name in uncertain else name for name in gyri[:most]]
    return listed(words + ([f"{len(gyri) - most} more"] if gyri[most:] else []))


def listed(words: Sequence[str]) -> str:
    """Words with commas between them, and "and" before the last."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def volume_words(mm3: float) -> str:
    """An area's volume."""
    return f"{mm3 / 1000:.{1 if mm3 >= 100 else 2}f} ml"


def name_of(area: Cluster) -> str:
    """An area's gyri. An earlier format has only the one at its peak."""
    if area.gyri is None:
        return area.atlas_label or ""
    return gyri_words(area.gyri, area.uncertain_gyri or ())


def depth_words(area: Cluster) -> str:
    """From how deep to how deep an area lies, if that is known."""
    known = area.depth_mm is not None and area.deepest_mm is not None
    return f"{area.depth_mm:.0f} to {area.deepest_mm:.0f} mm deep" if known else ""


def from_midline(area: Cluster, context: Context) -> str:
    """Where an area's centre lies from the midline, if that is known."""
    if not isinstance(sides := context.sides, Hemispheres):
        return ""
    centre = np.array([area.centre_x, area.centre_y, area.centre_z], float)
    right = centre @ sides.midline.normal - sides.midline.offset
    # A mass bends the midline, so a plane can put an area beside it on the wrong side.
    bent = area.template_x is not None and area.template_x * right < 0
    return midline_words(0 if bent and not context.midline_given else right)


def _place(area: Cluster, context: Context) -> str:
    parts = name_of(area), from_midline(area, context), depth_words(area)
    return "; ".join(filter(None, parts))


def name_of_voxels(result: Result, voxels: Array) -> str:
    """The gyri of an area that is in no table, by the indices of its ``voxels``."""
    atlas = result.context.gyri
    mm3 = voxel_volume(result.field.affine)
    return gyri_words(*gyri_of(atlas, voxels, result.context.doubts, mm3)) if atlas else ""


def source_of_names(results: Sequence[Result]) -> list[str]:
    """Where the names come from, if there are any."""
    atlases = listed([*{r.context.gyri.name: None for r in results if r.context.gyri}])
    text = f"Names come from an atlas ({atlases}), and can be wrong by a gyrus."
    return [f"{text} Confirm the central sulcus by eye."] if atlases else []


def _lesion_place(result: Result) -> str:
    lesion = result.context.lesion
    found = result.summary.lesion
    sides = result.context.sides
    if not (lesion and found and found.gyri):
        return ""
    side = ""
    if isinstance(sides, Hemispheres):
        points = apply_affine(lesion.affine, np.argwhere(lesion.mask))
        right = np.mean(points @ sides.midline.normal > sides.midline.offset)
        side = "reaches across the midline, and "
        if min(right, 1 - right) < 0.05:
            side = f"is on the {'right' if right > 0.5 else 'left'}, and "
    gyri = gyri_words(found.gyri, most=4)
    return f"The lesion {side}lies in or against the {gyri}; it makes these names uncertain."


def lesion_places(results: Sequence[Result]) -> list[str]:
    """A sentence on the place of each lesion."""
    return list(dict.fromkeys(filter(None, map(_lesion_place, results))))


def about_names(results: Sequence[Result]) -> list[str]:
    """What stands under the table of areas: how far the names hold, or why there are none."""
    withheld: dict[str, list[str]] = {}
    for result in results:
        for notice in (n for n in result.summary.notices if n.code is Code.NAMES_WITHHELD):
            withheld.setdefault(notice.message, []).append(result.title)
    reasons = (
        text if len(titles) == len(results) else f"{'; '.join(titles)}: {text}"
        for text, titles in withheld.items()
    )
    sources = [f"{line} {_UNCERTAIN}" for line in source_of_names(results)]
    functions = [_EXPECTED] if any(result.context.expected for result in results) else []
    return [*lesion_places(results), *functions, *sources, *reasons]


def expected_ml(result: Result) -> float | None:
    """How much lies in the areas that suit the task's function, if areas are told apart."""
    if (areas := result.summary.areas) is None:
        return None
    return sum(area.volume_mm3 for area in areas if area.expected) / 1000


def _kind(area: Cluster) -> str:
    if area.sign == "negative":
        return "deactivated"
    return {None: "activated", True: "activated, expected", False: "activated, other"}[
        area.expected
    ]


def _point_in(result: Result, voxels: Array, centre: Array) -> list[float]:
    """An area's ``centre`` if that lies in its ``voxels``, and else the nearest of those."""
    to_grid = np.linalg.inv(result.field.affine)
    points = result.field.points[voxels]
    own = set(map(tuple, np.rint(apply_affine(to_grid, points))))
    # A centre may lie on the edge between voxels, and then all of those must be the area's.
    around = set(map(tuple, np.rint(apply_affine(to_grid, centre) + _JUST_AROUND)))
    nearest = points[np.linalg.norm(points - centre, axis=1).argmin()]
    return (centre if around <= own else nearest).tolist()


def nearest_to_lesion(result: Result, voxels: Array) -> list[float] | None:
    """The point of some ``voxels`` that is nearest to the lesion, if there is one."""
    lesion = result.context.lesion
    return (
        result.field.points[voxels[lesion.distance[voxels].argmin()]].tolist() if lesion else None
    )


def _voxels_of(area: Cluster, result: Result) -> Array:
    peak = area.peak_x, area.peak_y, area.peak_z
    groups = (result.field.points[voxels] - peak for voxels in result.clusters)
    return result.clusters[int(np.argmin([np.abs(each).sum(axis=1).min() for each in groups]))]


def _row(area: Cluster, result: Result) -> AreaRow:
    voxels = _voxels_of(area, result)
    # A rejection can leave several parts of an area that has grown.
    is_part = sum(other.cluster == area.cluster for other in result.summary.areas or ()) > 1
    joined = sorted(set(result.marking.numbers[voxels].tolist()) - {0, area.cluster})
    number = f"{area.cluster} (a part)" if is_part else str(area.cluster)
    centre = np.array([area.centre_x, area.centre_y, area.centre_z], float)
    lesion = result.context.lesion
    distance = area.lesion_distance_mm
    template = ""
    if area.template_x is not None:
        template = place_words(np.array([area.template_x, area.template_y, area.template_z]))
    return AreaRow(
        area=f"{listed([number, *map(str, joined)])}: {_kind(area)}",
        volume=volume_words(area.volume_mm3),
        centre=place_words(centre),
        template=template,
        place=_place(area, result.context),
        lesion=distance_words(distance, lesion) if lesion and distance is not None else "",
        runs=runs_words(area),
        point=_point_in(result, voxels, centre),
        nearest=nearest_to_lesion(result, voxels),
    )


def area_rows(result: Result) -> list[AreaRow]:
    """The areas of a usable map, the expected ones first and the deactivated ones last."""
    areas = sorted(result.summary.areas or [], key=lambda area: area.sign == "negative")
    if not result.usable:
        return []
    margin = result.summary.lesion_margin
    expected = [area for area in areas if area.expected]

    def is_listed(area: Cluster) -> bool:
        is_near = area.lesion_distance_mm is not None and area.lesion_distance_mm <= margin
        return is_near or area in areas[:_LONGEST] or area in expected[:_LONGEST]

    shown = sorted(filter(is_listed, areas), key=lambda area: not area.expected)
    rows = [_row(area, result) for area in shown]
    if more := len(areas) - len(shown):
        rows.append(AreaRow(f"{more} more", place="see the cluster file"))
    return rows


def _possible_where_expected(result: Result) -> Array:
    """The voxels (n,) that are possibly activated, in the region of the task's function."""
    field = result.field
    expected = result.context.expected
    if not (expected and result.usable):
        return np.zeros_like(result.marked)
    return field.second_tier(result.marked) & (field.mean > 0) & expected.inside


def possible_where_expected(result: Result) -> list[str]:
    """A sentence on that tissue, if there is any."""
    tissue = _possible_where_expected(result)
    expected = result.context.expected
    if not (expected and tissue.any()):
        return []
    mm3 = voxel_volume(result.field.affine)
    counts = {word: int((tissue & (expected.sides == side)).sum()) for side, word in SIDES.items()}
    sizes = [f"{volume_words(n * mm3)} on the {word}" for word, n in counts.items() if n]
    return [
        f"where “{expected.function.name}” is expected, there is also possible activation that is "
        f"not marked: {listed(sizes)}"
    ]


def possible_rows(result: Result, largest: int = _LONGEST) -> list[AreaRow]:
    """Possible areas of a usable map: the ``largest``, those near the lesion, the expected ones."""
    field = result.field
    lesion = result.context.lesion
    marking = result.marking
    possible = field.second_tier(result.marked)
    numbers = np.unique(marking.numbers[possible]).tolist() if result.usable else []
    voxels = {n: marking.areas[n - 1][possible[marking.areas[n - 1]]] for n in numbers}
    distances = {n: float(lesion.distance[voxels[n]].min()) for n in numbers} if lesion else {}
    nearest = sorted(distances, key=distances.__getitem__)[:_LONGEST]
    near = [n for n in nearest if distances[n] <= result.summary.lesion_margin]
    expected = np.unique(marking.numbers[_possible_where_expected(result)]).tolist()
    beside_marks = ndimage.binary_dilation(unmask(result.marked, field.mask), np.ones((3, 3, 3)))
    rows = []
    for number in sorted({*numbers[:largest], *near, *expected[:_LONGEST]}):
        own = voxels[number]
        kind = "activation" if field.mean[own[0]] >= 0 else "deactivation"
        peak = field.points[own[np.abs(field.mean[own]).argmax()]]
        place = [
            name_of_voxels(result, own),
            "in the expected region" if number in expected else "",
            "touches a marked area" if beside_marks[field.mask][own].any() else "apart",
        ]
        rows.append(
            AreaRow(
                area=f"{number}: possible {kind}",
                volume=volume_words(len(own) * voxel_volume(field.affine)),
                centre=place_words(peak),
                place="; ".join(filter(None, place)),
                lesion=distance_words(distances[number], lesion) if lesion else "",
                point=peak.tolist(),
                nearest=nearest_to_lesion(result, own),
            )
        )
    return rows
