"""Patient 1 beside the paper, through the same steps as ``dualres fit``."""

import itertools
from dataclasses import replace

import nibabel as nib
import numpy as np

from dualres_bids.clinical.clusters import cluster_members
from dualres_bids.geometry.grids import Volume, unmask, voxel_volume
from dualres_bids.images.apply_transforms import RunMap
from dualres_bids.model.covariance.covariogram import empirical_covariogram, minimum_contrast
from dualres_bids.model.decision import apply_rule
from dualres_bids.options.commands import FitOptions
from dualres_bids.options.stages import RuleOptions
from dualres_bids.pipeline import run_fit
from dualres_bids.records.findings import Summary
from dualres_bids.records.fit import Fit
from dualres_bids.records.store import load
from dualres_bids.reports.fit.model_checks import BLUE, GREY, ORANGE, name_axes, panels, picture
from dualres_bids.reports.fit.studies import markdown

PAPER = FitOptions(covariance=(0.887, 0.135, 1.0), neighborhood=6.9)
HOLES, HOLE_VOXELS = 20, 100
#: The paper's hole in mm along the stored axes: front to back, bottom to top, side to side.
HOLE_SHAPE = np.array([25.5, 4.5, 9.4])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def images_of(data):
    return [data / f"patient01/patient01_{k}res_zstat.nii.gz" for k in ("high", "std")]


class Patient:
    def __init__(self, data, folder):
        self.images = images_of(data)
        self.folder, self.count = folder, 0
        self.fits = {m: self.fit(replace(PAPER, model=m)) for m in ("dual", "high", "std", "naive")}

    def fit(self, options, images=None, **extra):
        self.count += 1
        prefix = self.folder / f"fit{self.count}"
        sources = [RunMap(path) for path in images or self.images]
        run_fit(sources, prefix, replace(options, report=False), **extra)
        return load(f"{prefix}_fit.npz", Fit)

    def comparison(self):
        dual, high = self.fits["dual"], self.fits["high"]
        alone = self.fit(PAPER, self.images[1:])
        own, free = (
            minimum_contrast(empirical_covariogram(dual.data.volumes[1]), exponent=nu)
            for nu in (1.0, None)
        )
        field, noise = dual.field, dual.summary.noise_variance
        counts = [np.count_nonzero(field.activation >= level) for level in (0.3, 0.2)]
        rows = [
            (
                "τ², ψ by minimum contrast",
                f"{own.variance:.3f}, {own.bandwidth:.3f}",
                "0.887, 0.135",
            ),
            ("ν when free", f"{free.exponent:.2f}", "1.25"),
            ("Noise variances, high and standard", f"{noise[0]:.3f}, {noise[1]:.3f}", ""),
            (
                "Range of the posterior mean",
                f"{field.mean.min():.3f} to {field.mean.max():.3f}",
                "",
            ),
            ("Median posterior SD", f"{np.median(field.sd):.3f}", ""),
            ("Discoveries at k1 = 7 and 12", f"{counts[0]}, {counts[1]}", ""),
        ]
        published = {"high": "13", "dual": "14.4", "std": "17.3", "naive": ""}
        for model, paper in published.items():
            f = self.fits[model].field
            found = empirical_covariogram(Volume(unmask(f.mean, f.mask), f.mask, f.affine))
            widths = [minimum_contrast(found, exponent=nu).fwhm for nu in (1.0, None)]
            name = f"FWHM of the {model} mean (mm), ν = 1 and free"
            rows.append((name, f"{widths[0]:.1f}, {widths[1]:.1f}", paper))
        for name, each, paper in (("high", high, "0.18"), ("standard", alone, "0.44")):
            power, variance = np.square(each.field.mean).mean(), each.summary.noise_variance[0]
            rows.append((f"SNR of the {name} image", f"{power / variance:.2f}", paper))
        ratio = (field.sd / high.field.sd) ** 2
        rows.append(
            ("Voxels where Dual's variance is below High's", f"{np.mean(ratio < 1):.1%}", "72.4%")
        )
        rows.append(("Median ratio of those variances", f"{np.median(ratio):.3f}", ""))
        # The share that two independent estimates from so many effective draws each would show.
        rng = np.random.default_rng(0)
        for draws in (100, 300, 1000):
            blurred = np.mean(ratio * rng.f(draws, draws, len(ratio)) < 1)
            rows.append(
                (f"That share, with the noise of {draws} plain draws", f"{blurred:.1%}", "")
            )
        return markdown([dict(zip(("quantity", "ours", "paper"), r, strict=True)) for r in rows])

    def radius(self):
        fits = {r: self.fit(replace(PAPER, neighborhood=r)).field for r in (2.3, 4.6, 6.9, 10.35)}
        widest, rows = fits.pop(10.35), []
        for radius, field in fits.items():
            a, b = field.activation >= 0.3, widest.activation >= 0.3
            rows.append(
                {
                    "radius (mm)": radius,
                    "mean, rms from r = 10.35": f"{rms(field.mean - widest.mean):.4f}",
                    "Dice at k1 = 7": f"{2 * (a & b).sum() / (a.sum() + b.sum()):.3f}",
                }
            )
        return markdown(rows)

    def _holes(self, image):
        """A volume that numbers holes wholly inside the data, 35 mm or more apart."""
        edges, mask = np.array(image.header.get_zooms()), image.get_fdata() != 0
        offsets = np.argwhere(np.ones((21, 7, 9))) - (10, 3, 4)
        size = np.linalg.norm((offsets + 0.2) * edges / HOLE_SHAPE, axis=1)
        shape = offsets[np.argsort(size, kind="stable")[:HOLE_VOXELS]]
        holes, centres = np.zeros(mask.shape, int), []
        for centre in np.random.default_rng(0).permutation(np.argwhere(mask)):
            where = tuple(np.minimum(centre + shape, np.array(mask.shape) - 1).T)
            if mask[where].all() and all(
                np.linalg.norm((centre - c) * edges) >= 35 for c in centres
            ):
                centres.append(centre)
                holes[where] = len(centres)
                if len(centres) == HOLES:
                    return holes
        raise RuntimeError("the holes do not fit")

    def dropout(self):
        image = nib.load(self.images[0])
        holes, cut = self._holes(image), self.folder / "cut.nii.gz"
        nib.save(nib.Nifti1Image(image.get_fdata() * (holes == 0), None, image.header), cut)
        dual = self.fits["dual"]
        whole = dual.data.write_map(
            self.folder / "whole.nii.gz", np.ones(len(dual.field.mean), bool), ""
        )
        number = dual.data.header.frame.from_file_order(holes)[dual.field.mask]
        figure, axes = panels(2, 7.5, 3.4)
        rows, spreads = [], {}
        for ax, model, colour in zip(axes, ("dual", "high"), (BLUE, ORANGE), strict=True):
            field = self.fit(replace(PAPER, model=model), [cut, self.images[1]], omask=whole).field
            full, spreads[model] = self.fits[model].field.mean, field.sd[number > 0]
            each = [
                np.corrcoef(field.mean[number == k], full[number == k])[0, 1]
                for k in range(1, HOLES + 1)
            ]
            x, y = full[number > 0], field.mean[number > 0]
            rows.append(
                {
                    "model": model.capitalize(),
                    "median correlation in a hole": f"{np.median(each):.2f}",
                    "range": f"{min(each):.2f} to {max(each):.2f}",
                    "all holes pooled": f"{np.corrcoef(x, y)[0, 1]:.2f}",
                    "rms difference": f"{rms(x - y):.3f}",
                    "median SD": f"{np.median(spreads[model]):.3f}",
                }
            )
            ax.plot(x, y, ".", markersize=2, color=colour)
            ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
            name_axes(ax, model.capitalize(), "mean with all data", "prediction in the holes")
        lower = np.mean(spreads["dual"] < spreads["high"])
        note = (
            f"\nDual's variance is the lower one in {lower:.0%} of these voxels (the paper: 81%).\n"
        )
        return markdown(rows) + note, picture(figure, 100)


def held_out(data, folder):
    """The table of hidden blocks, and the adaptive model's R² over that of the paper's."""
    sources, options = map(RunMap, images_of(data)), FitOptions(compare=True, report=False)
    summary = load(run_fit(list(sources), folder / "held", options), Summary)
    assert summary.clear_signal
    rows = summary.comparison
    table = [
        {
            "method": row["method"],
            "squared error": f"{row['mse']:.3f}",
            "R²": f"{row['r_squared']:.4f}",
            "excess over Adaptive": f"{row['excess_mse']:.3f} ± {row['excess_se']:.3f}" * (k > 0),
        }
        for k, row in enumerate(rows)
    ]
    return markdown(table), rows[0]["r_squared"] / rows[1]["r_squared"]


def both_rules(data, folder):
    """The default fit of patient 1 under each rule."""
    prefix, rows = folder / "rules", []
    run_fit(list(map(RunMap, images_of(data))), prefix, FitOptions(report=False))
    fit = load(f"{prefix}_fit.npz", Fit)
    ml = voxel_volume(fit.field.affine) / 1000
    for rule, k1 in itertools.product(("areas", "relative"), (7, 12)):
        field = fit.under(rule)
        marked = apply_rule(field.activation, RuleOptions(k1=k1))[0]
        row = {"rule": rule, "k1": k1}
        for word, own in {"activated": field.mean > 0, "deactivated": field.mean < 0}.items():
            row[f"{word} clusters"] = len(cluster_members(field, marked & own))
            row[f"{word} ml"] = f"{(marked & own).sum() * ml:.1f}"
        possible = f"{field.second_tier(marked).sum() * ml:.1f}"
        rows.append(row | {"possible ml": possible if rule == "areas" else ""})
    return markdown(rows)
