"""The list of a task's areas, in plain words."""

import re
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from ..clinical.clusters import Cluster
from ..records.context import Hemispheres
from ..records.results import Result
from .distances import distance_words, place_words

HEADER = "Area", "Volume", "Centre x, y, z (mm)", "Place", "To the lesion", "Runs that show it"
ABOUT = (
    "The centre is that of the tissue at half of the area’s own peak or more. Coordinates are the "
    "image’s own, so x = 0 need not be the midline. An area that only one run shows is less "
    "certain."
)
#: Beyond so many areas, only those within the lesion's margin are listed.
_LONGEST = 10


@dataclass(frozen=True)
class AreaRow:
    """An area as the cells of a table, in the order of `HEADER`."""

    area: str
    volume: str = ""
    centre: str = ""
    place: str = ""
    lesion: str = ""
    runs: str = ""

    @property
    def cells(self) -> tuple[str, ...]:
        """The row's texts."""
        return astuple(self)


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
    shown, others = area.shown_by or [], area.not_shown_by or []
    count = f"{len(shown)} of {len(shown) + len(others)}"
    if not (shown and others):
        return count
    short = short_names([*shown, *others])
    return f"{count}: {', '.join(short[name] for name in shown)}"


def _row(area: Cluster, result: Result) -> AreaRow:
    centre = np.array([area.centre_x, area.centre_y, area.centre_z], float)
    sides, lesion, distance = result.context.sides, result.context.lesion, area.lesion_distance_mm
    place = [area.atlas_label]
    if isinstance(sides, Hemispheres):
        place.append(midline_words(centre @ sides.midline.normal - sides.midline.offset))
    return AreaRow(
        area="activated" if area.sign == "positive" else "deactivated",
        volume=f"{area.volume_mm3 / 1000:.{1 if area.volume_mm3 >= 100 else 2}f} ml",
        centre=place_words(centre),
        place=", ".join(filter(None, place)),
        lesion=distance_words(distance, lesion) if lesion and distance is not None else "",
        runs=runs_words(area),
    )


def area_rows(result: Result) -> list[AreaRow]:
    """The areas of a usable map, the activated ones first."""
    areas = sorted(result.summary.areas or [], key=lambda area: area.sign == "negative")
    if not result.usable:
        return []
    margin = result.summary.lesion_margin
    listed = areas[:_LONGEST] + [
        area
        for area in areas[_LONGEST:]
        if area.lesion_distance_mm is not None and area.lesion_distance_mm <= margin
    ]
    rows = [_row(area, result) for area in listed]
    if more := len(areas) - len(listed):
        rows.append(AreaRow(f"{more} more", place="see the cluster file"))
    return rows
