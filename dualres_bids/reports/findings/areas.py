"""The tables of a task's marked and possible areas, and the words for their cells."""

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
    "Area",
    "Volume",
    "Centre x, y, z (mm)",
    "The same in MNI",
    "Place",
    "To the lesion",
    "Runs that show it",
)
ABOUT = (
    "The centre is that of the tissue at half of the area’s own peak or more. Coordinates are the "
    "image’s own, so x = 0 need not be the midline. An area that only one run shows is less "
    "certain. Depths are below the brain’s outer surface, its base included."
)
_ABOUT_UNCERTAIN_NAMES = (
    "A name is marked as uncertain near a lesion. One from CerebrA also is on the midline, near a "
    "shifted one, and where that atlas matches poorly. Where it does not match, tissue is unnamed."
)
_ABOUT_EXPECTED_AREAS = (
    "An expected area lies where the task’s function usually is. Any other may still matter: a "
    "tumour can move function."
)
#: Beyond so many areas, only those within the lesion's margin are listed.
_MOST_ROWS = 10
#: A point nearer to the midline than this is said to lie on it, as in templates/viewer/readout.js.
_ON_MIDLINE_MM = 3
#: A lesion reaches across the midline if each side has this share of it. Set by judgement.
_BILATERAL_LESION_SHARE = 0.05
#: The corners of a small cube, in voxels.
_TINY_CUBE = 0.01 * np.array(list(product((-1, 1), repeat=3)))


@dataclass(frozen=True)
class AreaRow:
    """An area as the cells of a table, in the order of `HEADER`.

    ``template`` is its centre in MNI space. The row's links lead to a ``point`` in the area, and
    to its point that is ``nearest`` to the lesion.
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


def midline_words(right_mm: float) -> str:
    """Describe a point that lies ``right_mm`` to the right of the midline; left if negative."""
    if abs(right_mm) < _ON_MIDLINE_MM:
        return "midline"
    side = "right" if right_mm > 0 else "left"
    return f"{abs(right_mm):.0f} mm {side} of the midline"


def short_names(names: Sequence[str]) -> dict[str, str]:
    """Each file's name without the parts that all share.

    >>> short_names(["sub-1_acq-a_z.nii.gz", "sub-1_acq-b_z.nii"])
    {'sub-1_acq-a_z.nii.gz': 'acq-a', 'sub-1_acq-b_z.nii': 'acq-b'}
    """
    parts = {name: re.sub(r"\.nii(\.gz)?$", "", name).split("_") for name in names}
    shared = set.intersection(*map(set, parts.values())) if parts else set()
    return {
        name: " ".join(part for part in parts[name] if part not in shared) or name for name in parts
    }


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
    if len(gyri) > most:
        words.append(f"{len(gyri) - most} more")
    return listed(words)


def listed(words: Sequence[str]) -> str:
    """Words with commas between them, and "and" before the last."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def volume_words(mm3: float) -> str:
    """A volume in millilitres, with a second decimal if it is under 0.1 ml."""
    decimals = 1 if mm3 >= 100 else 2
    return f"{mm3 / 1000:.{decimals}f} ml"


def name_of(area: Cluster) -> str:
    """An area's gyri. An earlier format has only the one at its peak."""
    if area.gyri is None:
        return area.atlas_label or ""
    return gyri_words(area.gyri, area.uncertain_gyri or ())


def depth_words(area: Cluster) -> str:
    """The range of an area's depth below the brain's surface; empty if that is unknown."""
    if area.depth_mm is None or area.deepest_mm is None:
        return ""
    return f"{area.depth_mm:.0f} to {area.deepest_mm:.0f} mm deep"


def from_midline(area: Cluster, context: Context) -> str:
    """Where an area's centre lies from the midline; empty if the sides are unknown."""
    sides = context.sides
    if not isinstance(sides, Hemispheres):
        return ""
    centre = np.array([area.centre_x, area.centre_y, area.centre_z], float)
    right_mm = centre @ sides.midline.normal - sides.midline.offset
    # A mass bends the midline, so a plane can put an area beside it on the wrong side.
    template_disagrees = area.template_x is not None and area.template_x * right_mm < 0
    if template_disagrees and not context.midline_given:
        return midline_words(0)
    return midline_words(right_mm)


def _place(area: Cluster, context: Context) -> str:
    parts = name_of(area), from_midline(area, context), depth_words(area)
    return "; ".join(filter(None, parts))


def name_of_voxels(result: Result, voxels: Array) -> str:
    """The gyri of an area that is in no table, by the indices of its ``voxels``."""
    atlas = result.context.gyri
    mm3 = voxel_volume(result.field.affine)
    return gyri_words(*gyri_of(atlas, voxels, result.context.doubts, mm3)) if atlas else ""


def source_of_names(results: Sequence[Result]) -> list[str]:
    """A sentence on the atlases that name the areas; none if nothing is named."""
    atlas_names = (result.context.gyri.name for result in results if result.context.gyri)
    atlases = listed(list(dict.fromkeys(atlas_names)))
    if not atlases:
        return []
    return [
        f"Names come from an atlas ({atlases}), and can be wrong by a gyrus. "
        "Confirm the central sulcus by eye."
    ]


def _lesion_place(result: Result) -> str:
    lesion = result.context.lesion
    findings = result.summary.lesion
    sides = result.context.sides
    if not (lesion and findings and findings.gyri):
        return ""
    side = ""
    if isinstance(sides, Hemispheres):
        points = apply_affine(lesion.affine, np.argwhere(lesion.mask))
        right_share = np.mean(points @ sides.midline.normal > sides.midline.offset)
        if min(right_share, 1 - right_share) < _BILATERAL_LESION_SHARE:
            side = f"is on the {'right' if right_share > 0.5 else 'left'}, and "
        else:
            side = "reaches across the midline, and "
    gyri = gyri_words(findings.gyri, most=4)
    return f"The lesion {side}lies in or against the {gyri}; it makes these names uncertain."


def lesion_places(results: Sequence[Result]) -> list[str]:
    """A sentence on the place of each lesion."""
    return list(dict.fromkeys(filter(None, map(_lesion_place, results))))


def _why_names_are_withheld(results: Sequence[Result]) -> list[str]:
    """Each reason, after the titles of its tasks unless it concerns them all."""
    titles_by_reason: dict[str, list[str]] = {}
    for result in results:
        for notice in result.summary.notices:
            if notice.code is Code.NAMES_WITHHELD:
                titles_by_reason.setdefault(notice.message, []).append(result.title)
    return [
        reason if len(titles) == len(results) else f"{'; '.join(titles)}: {reason}"
        for reason, titles in titles_by_reason.items()
    ]


def about_names(results: Sequence[Result]) -> list[str]:
    """What stands under the table of areas: how far the names hold, or why there are none."""
    lines = lesion_places(results)
    if any(result.context.expected for result in results):
        lines.append(_ABOUT_EXPECTED_AREAS)
    lines += [f"{source} {_ABOUT_UNCERTAIN_NAMES}" for source in source_of_names(results)]
    return lines + _why_names_are_withheld(results)


def expected_ml(result: Result) -> float | None:
    """The volume of the expected areas; ``None`` if the rule gives no list of areas."""
    areas = result.summary.areas
    if areas is None:
        return None
    return sum(area.volume_mm3 for area in areas if area.expected) / 1000


def _kind(area: Cluster) -> str:
    if area.sign == "negative":
        return "deactivated"
    if area.expected is None:
        return "activated"
    return "activated, expected" if area.expected else "activated, other"


def _point_in(result: Result, voxels: Array, centre: Array) -> list[float]:
    """An area's ``centre`` if that lies in its ``voxels``, and else the nearest of those."""
    to_grid = np.linalg.inv(result.field.affine)
    points = result.field.points[voxels]
    in_area = set(map(tuple, np.rint(apply_affine(to_grid, points))))
    # A centre may lie on the edge between voxels, and then all of those must be the area's.
    at_centre = set(map(tuple, np.rint(apply_affine(to_grid, centre) + _TINY_CUBE)))
    if at_centre <= in_area:
        return centre.tolist()
    return points[np.linalg.norm(points - centre, axis=1).argmin()].tolist()


def nearest_to_lesion(result: Result, voxels: Array) -> list[float] | None:
    """The point of some ``voxels`` that is nearest to the lesion, if there is one."""
    lesion = result.context.lesion
    if not lesion:
        return None
    nearest = voxels[lesion.distance[voxels].argmin()]
    return result.field.points[nearest].tolist()


def is_near_lesion(area: Cluster, result: Result) -> bool:
    """Whether an area reaches into the margin around the lesion."""
    distance = area.lesion_distance_mm
    return distance is not None and distance <= result.summary.lesion_margin


def _voxels_of(area: Cluster, result: Result) -> Array:
    """The indices of the cluster that holds an area's peak. The summary does not store them."""
    peak = area.peak_x, area.peak_y, area.peak_z
    distances = [
        np.abs(result.field.points[voxels] - peak).sum(axis=1).min() for voxels in result.clusters
    ]
    return result.clusters[int(np.argmin(distances))]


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
    expected = [area for area in areas if area.expected]

    def is_listed(area: Cluster) -> bool:
        is_large = area in areas[:_MOST_ROWS] or area in expected[:_MOST_ROWS]
        return is_large or is_near_lesion(area, result)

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
    """A sentence on unmarked, possibly activated tissue where the function is expected, if any."""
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


def _possible_row(
    result: Result, number: int, voxels: Array, is_expected: bool, touches_marks: bool
) -> AreaRow:
    field = result.field
    lesion = result.context.lesion
    kind = "activation" if field.mean[voxels[0]] >= 0 else "deactivation"
    peak = field.points[voxels[np.abs(field.mean[voxels]).argmax()]]
    place = [
        name_of_voxels(result, voxels),
        "in the expected region" if is_expected else "",
        "touches a marked area" if touches_marks else "apart",
    ]
    return AreaRow(
        area=f"{number}: possible {kind}",
        volume=volume_words(len(voxels) * voxel_volume(field.affine)),
        centre=place_words(peak),
        place="; ".join(filter(None, place)),
        lesion=distance_words(float(lesion.distance[voxels].min()), lesion) if lesion else "",
        point=peak.tolist(),
        nearest=nearest_to_lesion(result, voxels),
    )


def _numbers_near_lesion(result: Result, voxels_by_number: dict[int, Array]) -> list[int]:
    """The numbers of the nearest few of these areas that reach into the lesion's margin."""
    lesion = result.context.lesion
    if not lesion:
        return []
    distances = {
        number: float(lesion.distance[voxels].min()) for number, voxels in voxels_by_number.items()
    }
    nearest = sorted(distances, key=lambda number: distances[number])[:_MOST_ROWS]
    return [number for number in nearest if distances[number] <= result.summary.lesion_margin]


def possible_rows(result: Result, largest: int = _MOST_ROWS) -> list[AreaRow]:
    """Possible areas of a usable map: the ``largest``, those near the lesion, the expected ones."""
    if not result.usable:
        return []
    field = result.field
    marking = result.marking
    possible = field.second_tier(result.marked)
    numbers = np.unique(marking.numbers[possible]).tolist()
    voxels_by_number = {}
    for number in numbers:
        area = marking.areas[number - 1]
        voxels_by_number[number] = area[possible[area]]
    near = _numbers_near_lesion(result, voxels_by_number)
    expected = np.unique(marking.numbers[_possible_where_expected(result)]).tolist()
    dilated_marks = ndimage.binary_dilation(unmask(result.marked, field.mask), np.ones((3, 3, 3)))
    beside_marks = dilated_marks[field.mask]
    rows = []
    for number in sorted({*numbers[:largest], *near, *expected[:_MOST_ROWS]}):
        voxels = voxels_by_number[number]
        touches_marks = bool(beside_marks[voxels].any())
        rows.append(_possible_row(result, number, voxels, number in expected, touches_marks))
    return rows
