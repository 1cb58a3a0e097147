"""The tests for a clear signal and for alignment, on real noise.

They make the tables `signal` and `alignment` of docs/evidence/maps.md.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from dualres_bids.geometry.rigid import rigid_matrix
from dualres_bids.model.checks.pairs import check_pairs
from dualres_bids.reports.fit.studies import markdown

from .fits import in_parallel

#: A response counts as strong if every map of its case reaches this z.
STRONG_Z = 6.0
#: A planted blob must reach it this close to its centre.
BLOB_RADIUS_MM = 8
#: The null cases of the repeated runs come first, and are so many.
NULLS_OF_REPEATS = 48
#: The unit vector along which a run is shifted, which is oblique to every axis.
DIRECTION = np.array([0.6, 0.64, 0.48])


@dataclass(frozen=True)
class Move:
    """What is done to a pair: the coarse run is shifted or mirrored, or the fine one is cut."""

    shift_mm: float = 0
    is_mirrored: bool = False
    is_slab: bool = False


#: The columns of the table of alignment.
MOVES = {
    "aligned": Move(),
    "aligned, the fine run a slab": Move(is_slab=True),
    "shifted by 6 mm": Move(shift_mm=6),
    "shifted by 12 mm": Move(shift_mm=12),
    "mirrored": Move(is_mirrored=True),
}


def _findings(volumes):
    return check_pairs(volumes, ["a", "b"][: len(volumes)], [1] * len(volumes))


def _volumes(case):
    return [run.volume for run in case.maps]


def _is_pair(case):
    return len(case.maps) > 1


def _slab(volume):
    """Eight slices of a map, which end at its peak."""
    peak_slice = np.unravel_index(np.abs(volume.data).argmax(), volume.mask.shape)[2]
    slices = np.arange(volume.mask.shape[2]) - peak_slice
    middle = -3.5 if peak_slice > 7 else 3.5
    return volume.within(np.abs(slices - middle) < 4)


def _moved(case, move):
    """The case's two maps after the ``move``."""
    fine, other = _volumes(case)
    motion = rigid_matrix(np.r_[move.shift_mm * DIRECTION, 0, 0, 0], np.zeros(3))
    if move.is_slab:
        fine = _slab(fine)
    if move.is_mirrored:
        motion[0] = (-1, 0, 0, 2 * other.points[:, 0].mean())
    return [fine, other.moved(motion)]


def _strong_responses(library):
    """The real cases in which every map has a strong response."""
    families = (library.nine, library.lone, library.pieces, library.whole)
    return [
        case
        for family in families
        for case in family()
        if all(np.abs(volume.values).max() >= STRONG_Z for volume in _volumes(case))
    ]


def _with_one_failed_run(library, nulls):
    """The nine cases, with a null map in the place of one run, and then of the other."""
    null_pairs = [null for null in nulls[:NULLS_OF_REPEATS] if _is_pair(null)]
    cases = []
    for number, case in enumerate(library.nine()):
        fine, coarse = case.maps
        for null in null_pairs[number::9]:
            null_fine, null_coarse = null.maps
            cases.append(replace(case, maps=[fine, null_coarse]))
            cases.append(replace(case, maps=[null_fine, coarse]))
    return cases


def _with_small_blob(library, nulls):
    """The null cases with one blob planted, where it comes out strong in every map."""
    rng = np.random.default_rng(0)
    cases = []
    for seed, case in enumerate(nulls):
        maps, blob = library.with_blob(case.maps, seed, rng.uniform(4, 7), rng.uniform(8, 14))
        centre = maps[0].volume.points[blob.argmax()]
        peaks = []
        for run in maps:
            is_near = np.linalg.norm(run.volume.points - centre, axis=1) < BLOB_RADIUS_MM
            peaks.append(run.volume.values[is_near].max(initial=0))
        if all(peak >= STRONG_Z for peak in peaks):
            cases.append(replace(case, maps=maps))
    return cases


def _count(flags):
    return f"{flags.sum()} of {len(flags)}" if len(flags) else ""


def _signal_row(name, cases):
    """A row of the table of signal, and for each of the cases whether it is clear."""
    findings = in_parallel(_findings, map(_volumes, cases))
    strengths = np.array([finding.signal_strength for finding in findings])
    is_clear = strengths >= 1
    is_pair = np.array([_is_pair(case) for case in cases])
    records = [record for finding in findings for record in finding.records]
    agreements = [record.agreement for record in records if record.agreement is not None]
    quartiles = np.quantile(agreements, [0.25, 0.75]) if agreements else ()
    row = {
        "cases": name,
        "clear, one run": _count(is_clear[~is_pair]),
        "clear, two runs": _count(is_clear[is_pair]),
        "strength": f"{strengths.min():.2f} to {strengths.max():.2f}",
        "agreement, quartiles": " to ".join(f"{quartile:.0%}" for quartile in quartiles),
    }
    return row, is_clear


class Guards:
    """The cases of both tables. ``missed`` collects the targets that are not met."""

    def __init__(self, library):
        self.missed = []
        self.nulls = list(library.nulls())
        self.real = _strong_responses(library)
        self.failed = _with_one_failed_run(library, self.nulls)
        self.focal = _with_small_blob(library, self.nulls)

    def signal(self):
        """How often a signal is clear: where there is none, where a run failed, and where not."""
        groups = defaultdict(list)
        for case in self.nulls:
            groups[f"made-up designs, {case.name}"].append(case)
        groups["one failed run beside a good one"] = self.failed
        groups["real responses"] = self.real
        groups["one small blob in each null case"] = self.focal
        rows, clear = zip(*(_signal_row(*group) for group in groups.items()), strict=True)
        *in_nulls, in_failed, in_real, in_focal = clear
        if np.concatenate(in_nulls).mean() > 0.05 or in_failed.mean() > 0.05:
            self.missed.append("Not met: a clear signal in at most 5% of null cases")
        if min(in_real.mean(), in_focal.mean()) < 0.95:
            self.missed.append("Not met: a clear signal in 95% of strong responses")
        return markdown(list(rows))

    def alignment(self):
        """How often a pair gets a warning or loses its clear signal, after each of the `MOVES`."""
        rows = []
        for name, cases in (("real responses", self.real), ("one small blob", self.focal)):
            row = {"pairs with a grave warning": name}
            for column, move in MOVES.items():
                pairs = [_moved(case, move) for case in cases if _is_pair(case)]
                findings = in_parallel(_findings, pairs)
                warned = [bool(each.notices) or each.signal_strength < 1 for each in findings]
                row[column] = f"{sum(warned)} of {len(warned)}"
            rows.append(row)
        return markdown(rows)
