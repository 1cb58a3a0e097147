"""The tests for a clear signal and for alignment, on real noise."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from dualres_bids.geometry.rigid import rigid_matrix
from dualres_bids.model.checks.pairs import check_pairs
from dualres_bids.reports.fit.studies import markdown

from .fits import in_parallel

#: A response counts as strong if every map of its case reaches this z.
STRONG = 6.0
DIRECTION = np.array([0.6, 0.64, 0.48])
MOVES = (
    "aligned",
    "aligned, the fine run a slab",
    "shifted by 6 mm",
    "shifted by 12 mm",
    "mirrored",
)


def _findings(volumes):
    return check_pairs(volumes, ["a", "b"][: len(volumes)], [1] * len(volumes))


def _volumes(case):
    return [each.volume for each in case.maps]


def _moved(case, move):
    fine, other = _volumes(case)
    shift = dict(zip(MOVES, (0, 0, 6, 12, 0), strict=True))[move] * DIRECTION
    motion = rigid_matrix(np.r_[shift, 0, 0, 0], np.zeros(3))
    if "slab" in move:  # Eight slices, which end at the peak.
        top = np.unravel_index(np.abs(fine.data).argmax(), fine.mask.shape)[2]
        slices = np.arange(fine.mask.shape[2]) - top
        fine = fine.within(np.abs(slices + (3.5 if top > 7 else -3.5)) < 4)
    if move == "mirrored":
        motion[0] = -1, 0, 0, 2 * other.points[:, 0].mean()
    return [fine, other.moved(motion)]


class Guards:
    def __init__(self, library):
        self.nulls, self.missed = list(library.nulls()), []
        families = (getattr(library, name)() for name in ("nine", "lone", "pieces", "whole"))
        self.real = [
            case
            for family in families
            for case in family
            if all(np.abs(volume.values).max() >= STRONG for volume in _volumes(case))
        ]
        self.failed = [
            replace(
                case, maps=[(good if k == live else dead) for k, (good, dead) in enumerate(pairs)]
            )
            for n, case in enumerate(library.nine())
            for null in [c for c in self.nulls[:48] if c.maps[1:]][n::9]
            for pairs in [list(zip(case.maps, null.maps, strict=True))]
            for live in (0, 1)
        ]
        self.focal, rng = [], np.random.default_rng(0)
        for seed, case in enumerate(self.nulls):
            maps, blob = library.with_blob(case.maps, seed, rng.uniform(4, 7), rng.uniform(8, 14))
            centre = maps[0].volume.points[blob.argmax()]
            near = [
                m.volume.values[np.linalg.norm(m.volume.points - centre, axis=1) < 8] for m in maps
            ]
            if all(part.max(initial=0) >= STRONG for part in near):
                self.focal.append(replace(case, maps=maps))

    def signal(self):
        groups = defaultdict(list)
        for case in self.nulls:
            groups[f"made-up designs, {case.name}"].append(case)
        groups["one failed run beside a good one"] = self.failed
        groups |= {"real responses": self.real, "one small blob in each null case": self.focal}
        rows, clear = [], []
        for name, cases in groups.items():
            found = in_parallel(_findings, map(_volumes, cases))
            strengths = np.array([each.signal_strength for each in found])
            paired = np.array([len(case.maps) > 1 for case in cases])
            agreements = [r.agreement for f in found for r in f.records if r.agreement is not None]
            quartiles = np.quantile(agreements, [0.25, 0.75]) if agreements else ()
            clear.append(strengths >= 1)
            counts = [f"{clear[-1][part].sum()} of {part.sum()}" for part in (~paired, paired)]
            rows.append(
                {
                    "cases": name,
                    "clear, one run": counts[0] * bool((~paired).any()),
                    "clear, two runs": counts[1] * bool(paired.any()),
                    "strength": f"{strengths.min():.2f} to {strengths.max():.2f}",
                    "agreement, quartiles": " to ".join(f"{q:.0%}" for q in quartiles),
                }
            )
        if np.concatenate(clear[:-3]).mean() > 0.05 or clear[-3].mean() > 0.05:
            self.missed.append("Not met: a clear signal in at most 5% of null cases")
        if min(part.mean() for part in clear[-2:]) < 0.95:
            self.missed.append("Not met: a clear signal in 95% of strong responses")
        return markdown(rows)

    def alignment(self):
        rows = []
        for name, cases in (("real responses", self.real), ("one small blob", self.focal)):
            row = {"pairs with a grave warning": name}
            for move in MOVES:
                found = in_parallel(_findings, [_moved(c, move) for c in cases if c.maps[1:]])
                warned = [bool(each.notices) or each.signal_strength < 1 for each in found]
                row[move] = f"{sum(warned)} of {len(warned)}"
            rows.append(row)
        return markdown(rows)
