"""Both methods, judged by real runs that they have not seen.

Each table's method also notes in ``missed`` the targets that it does not meet.
"""

from dataclasses import replace

import numpy as np

from dualres_bids.clinical.labels import INACTIVE, tissue_labels
from dualres_bids.clinical.laterality import Midline, laterality_table
from dualres_bids.reports.fit.studies import markdown

from . import scoring
from .cases import CONTRASTS, OTHER_PAIRS, Case
from .fits import fields

THRESHOLD, EFFECT = 0.3, 1.5
PAPER, ADAPTIVE, MEASURED = "the paper's model", "adaptive, from z maps", "adaptive, noise measured"
WEAK = {
    "lone": "the nine cases' fine map alone",
    "pieces": "a third or a quarter of two runs",
    "localizer": "halves of the localizer",
    "opennft": "parts of the OpenNFT run",
    "philips": "thirds of the Philips runs",
    "blobs": "one blob in real null maps",
}


def mean_scores(estimates, cases):
    pairs = zip(estimates, cases, strict=True)
    return np.mean([scoring.r_and_top(estimate, case.truth) for estimate, case in pairs], axis=0)


def best_smoothing(cases):
    """The best r and the best top z over all widths, each at its own."""
    widths = ([scoring.smoothed(case.maps, w) for case in cases] for w in scoring.WIDTHS)
    return np.max([mean_scores(estimates, cases) for estimates in widths], axis=0)


def honesty(fits, cases):
    """Error over claimed variance, and whether each cluster's interval holds."""
    pairs = list(zip(fits, cases, strict=True))
    held = [scoring.cluster_intervals(f, f.activation >= THRESHOLD, case) for f, case in pairs]
    return np.median([scoring.error_over_variance(*pair) for pair in pairs]), np.concatenate(held)


def share(flags):
    return f"{np.mean(flags):.0%} of {len(flags)}"


class Unseen:
    def __init__(self, library):
        self.library, self.missed = library, []
        self.nine = list(library.nine())
        self.alone = fields(self.library, library.lone())
        self.fits = {
            PAPER: fields(self.library, self.nine, "paper"),
            ADAPTIVE: fields(self.library, self.nine),
            MEASURED: fields(self.library, self.nine, measured=True),
        }

    def require(self, met, claim):
        if not met:
            self.missed.append(f"Not met: {claim}")

    def prediction(self):
        found = {k: mean_scores([f.mean for f in fits], self.nine) for k, fits in self.fits.items()}
        found = {"average and smooth, at the best width": best_smoothing(self.nine)} | found
        self.require((found[ADAPTIVE] >= (0.69, 6.75)).all(), "r of 0.69 and top z of 6.75")
        self.require(found[MEASURED][0] >= 0.705, "r of 0.705 with measured noise")
        rows = [{"method": k, "r": f"{r:.4f}", "top z": f"{z:.2f}"} for k, (r, z) in found.items()]
        return markdown(rows)

    def decision(self):
        rows, scores = [], []
        relative = fields(self.library, self.nine, rule="relative")
        for k, case in enumerate(self.nine):
            own, paper = relative[k], self.fits[PAPER][k]
            count = np.count_nonzero(own.activation >= THRESHOLD)
            smooth = [scoring.smoothed(case.maps, width) for width in scoring.WIDTHS[:6]]
            rankings = [np.sign(f.mean) * f.activation for f in (own, paper)]
            rankings += smooth + [scoring.tfce(each, own.mask) for each in smooth]
            scores.append([count, *(scoring.activity(r, count, case.truth) for r in rankings)])
        scores = np.array(scores)
        best = [start + scores[:, start : start + 6].mean(axis=0).argmax() for start in (3, 9)]
        names = ["adaptive", PAPER, f"smoothing, {scoring.WIDTHS[best[0] - 3]} mm"]
        names.append(f"TFCE, after {scoring.WIDTHS[best[1] - 9]} mm")
        scores = scores[:, [0, 1, 2, *best]]
        parts = [*zip(CONTRASTS, np.split(scores, 3), strict=True), ("the nine cases", scores)]
        for name, part in parts:
            count, *values = part.mean(axis=0)
            cells = {key: f"{value:.2f}" for key, value in zip(names, values, strict=True)}
            rows.append({"contrast": name, "voxels": round(count), **cells})
        self.require(values[0] > max(values[2:]), "a decision better than smoothing's and TFCE's")
        return markdown(rows)

    def intervals(self):
        groups = {name: (fits, self.nine) for name, fits in self.fits.items()}
        others = list(self.library.nine(OTHER_PAIRS))
        for name, measured in {ADAPTIVE: False, MEASURED: True}.items():
            fits = fields(self.library, others, measured=measured)
            groups[f"{name}, the other pairings"] = fits, others
        for fwhm in (5, 8):
            cases = list(self.library.smoothed(fwhm))
            groups[f"adaptive, smoothed by {fwhm} mm"] = fields(self.library, cases), cases
        rows = []
        for name, (fits, cases) in groups.items():
            ratio, held = honesty(fits, cases)
            plain = honesty([replace(field, adaptive=False) for field in fits], cases)[1]
            if name.startswith((ADAPTIVE, MEASURED)):
                self.require(0.67 <= ratio <= 1.5 and held.mean() >= 0.8, f"intervals, {name}")
            rows.append(
                {
                    "method": name,
                    "error over claimed variance, median": f"{ratio:.2f}",
                    "cluster intervals that hold": share(held),
                    "before widening": f"{plain.mean():.0%}" * fits[0].adaptive,
                }
            )
        return markdown(rows)

    def labels(self):
        """Each fit against the fit of the two other runs."""
        ready = self.library.ready
        last = [Case(c, [ready(c, 2, "fine"), ready(c, 3, "coarse")]) for c in CONTRASTS]
        rows = []
        groups = {
            PAPER: (self.fits[PAPER], fields(self.library, last, "paper")),
            "adaptive, from one z map": (
                self.alone,
                fields(self.library, [replace(c, maps=c.maps[:1]) for c in last]),
            ),
            ADAPTIVE: (self.fits[ADAPTIVE], fields(self.library, last)),
        }
        for name, (fits, extra) in groups.items():
            pairs = [(fits[k], fits[k + 1]) for k in (0, 3, 6)]
            pairs += zip(fits[2::3], extra, strict=True)
            inactive, marked, beyond, strong = [], [], [], []
            for own, other in pairs + [pair[::-1] for pair in pairs]:
                quiet = tissue_labels(own, own.activation >= THRESHOLD, EFFECT, "clear") == INACTIVE
                inactive.append(quiet.mean())
                marked.extend(other.activation[quiet] >= THRESHOLD)
            for own, case in zip(fits, self.nine, strict=True):
                quiet = tissue_labels(own, own.activation >= THRESHOLD, EFFECT, "clear") == INACTIVE
                beyond.extend(case.truth[quiet] ** 2 - case.error[quiet] ** 2)
                strong.extend(quiet[np.abs(case.truth) > 4])
            sides = [[_sides_agree(*pair, axis) for pair in pairs] for axis in range(3)]
            rows.append(
                {
                    "method": name,
                    "labelled inactive": f"{np.mean(inactive):.0%}",
                    "of that, marked by the unseen runs": f"{np.mean(marked):.2%}",
                    "its unseen response, rms z": f"{np.mean(beyond) ** 0.5:.2f}",
                    "unseen z over 4 that is called inactive": f"{np.mean(strong):.1%}",
                    "laterality intervals that hold": share(sides[0]),
                    "the same for the two other planes": share(sides[1] + sides[2]),
                }
            )
        self.require(np.mean(marked) < 0.05, "inactive tissue that stays unmarked")
        self.require(np.mean(sides[0]) >= 0.8, "laterality intervals")
        return markdown(rows)

    def weak(self):
        rows = []
        for name, title in WEAK.items():
            cases = list(getattr(self.library, name)())
            fits = self.alone if name == "lone" else fields(self.library, cases)
            smooth = best_smoothing(cases)
            own = mean_scores([field.mean for field in fits], cases)
            self.require((own > smooth).all(), f"better than smoothing on {title}")
            rows.append(
                {
                    "cases": f"{title} ({len(cases)})",
                    "r": f"{own[0]:.3f}",
                    "r, smoothing": f"{smooth[0]:.3f}",
                    "top z": f"{own[1]:.2f}",
                    "top z, smoothing": f"{smooth[1]:.2f}",
                    "cluster intervals that hold": share(honesty(fits, cases)[1]),
                }
            )
        return markdown(rows)


def _sides_agree(a, b, axis):
    """Whether two fits' indices differ by less than their intervals allow together."""
    normal = np.eye(3)[axis]
    sides = Midline(normal, a.points.mean(axis=0) @ normal).sides(a.points)
    rows = (laterality_table(field, sides, [THRESHOLD])[0] for field in (a, b))
    low, high = sorted(rows, key=lambda row: row.median)
    return high.median - low.median <= np.hypot(low.upper - low.median, high.median - high.lower)
