"""Tables and figures of the simulation studies, beside the paper's values."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from ...geometry.grids import Array
from ...simulation import calibration, plane, recovery
from .model_checks import BLUE, GREY, ORANGE, name_axes, panels

#: A table whose columns depend on the study.
Rows = list[dict[str, object]]
#: The place in `plane.COUNTS` at which as many voxels are discovered as are truly active.
_TRUE_COUNT_INDEX = int(np.searchsorted(plane.COUNTS, plane.ACTIVE_VOXELS))


def markdown(rows: Sequence[Mapping[str, object]]) -> str:
    """Rows with the same keys as a Markdown table."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(str, row.values()) for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _standard_error(values: Array) -> float:
    return float(values.std(ddof=1) / len(values) ** 0.5) if len(values) > 1 else np.nan


def _plane_tables(scores: Mapping[tuple[str, float], Array]) -> tuple[Rows, Rows]:
    shown = []
    numbers = []
    for (kernel, ratio, snr), published in plane.PAPER.items():
        setting: dict[str, object] = {"kernel": kernel, "ratio": ratio, "SNR": snr}
        row = dict(setting)
        for k, method in enumerate(plane.METHODS):
            paper_mse, paper_missed = published[k]
            replicates = scores[kernel, snr][:, plane.RATIOS.index(ratio), k]
            mse = replicates[:, 0]
            true_positives = replicates[:, 1 + _TRUE_COUNT_INDEX]
            missed = 100 * (1 - true_positives / plane.ACTIVE_VOXELS)
            row[method] = (
                f"{mse.mean():.3f} / {missed.mean():.1f} ({paper_mse:.2f} / {paper_missed:.1f})"
            )
            numbers.append(
                {
                    **setting,
                    "model": method,
                    "mse": float(mse.mean()),
                    "mse_se": _standard_error(mse),
                    "false_negative": float(missed.mean()),
                    "false_negative_se": _standard_error(missed),
                    "paper_mse": paper_mse,
                    "paper_false_negative": paper_missed,
                }
            )
        shown.append(row)
    return shown, numbers


def _plane_figure(scores: Mapping[tuple[str, float], Array]) -> Figure:
    figure, (design_ax, *roc_axes) = panels(3, 11, 3.3)
    design = plane.design("Exponential")
    image = np.where(design.fine.mask, design.fine.filled(design.signal).data, np.nan)
    design_ax.imshow(image[..., 0].T, origin="lower", cmap="magma")
    design_ax.set_axis_off()
    name_axes(design_ax, "Activation", "", "")
    colours = BLUE, ORANGE, GREY, "k"
    for ax, kernel in zip(roc_axes, plane.KERNELS, strict=True):
        means = scores[kernel, 0.1][:, plane.RATIOS.index(2), :, 1:].mean(axis=0)
        for method, true_positives, colour in zip(plane.METHODS, means, colours, strict=True):
            x = (plane.COUNTS - true_positives) / (plane.FINE_VOXELS - plane.ACTIVE_VOXELS)
            y = true_positives / plane.ACTIVE_VOXELS
            ax.plot(x, y, color=colour, label=method, marker="x", markevery=[_TRUE_COUNT_INDEX])
        ax.set(xlim=(0, 0.4), ylim=(0, 1))
        name_axes(ax, f"{kernel}, SNR 0.1, ratio 2", "false positive rate", "true positive rate")
    return figure


def plane_results(scores: Mapping[tuple[str, float], Array]) -> tuple[Rows, Rows, Figure]:
    """The 2D study as a table to read, a table of numbers, and its design and ROC curves.

    ``scores`` has, by kernel and SNR, the stacked results of `plane.replicate`.
    """
    shown, numbers = _plane_tables(scores)
    return shown, numbers, _plane_figure(scores)


def recovery_results(curves: Mapping[tuple[str, int], Array]) -> tuple[Rows, Rows, Figure]:
    """The covariance study: bias and variance, and every estimated correlation function."""
    figure, axes = panels(len(curves), 12, 2.4)
    shown = []
    numbers = []
    for ax, ((kernel, fwhm), estimates) in zip(axes, curves.items(), strict=True):
        truth = recovery.true_kernel(kernel, fwhm).correlation(recovery.DISTANCES)
        bias = float((estimates - truth).mean())
        variance = float(estimates.var(axis=0).mean())
        paper = recovery.PAPER[kernel, fwhm]
        values = {
            "bias": bias,
            "paper_bias": paper[0],
            "variance": variance,
            "paper_variance": paper[1],
        }
        numbers.append({"kernel": kernel, "fwhm": fwhm, **values})
        text = {key.replace("_", "'s "): f"{value:.4f}" for key, value in values.items()}
        shown.append({"kernel": kernel, "FWHM (mm)": fwhm, **text})
        ax.plot(recovery.DISTANCES, estimates.T, color=GREY, alpha=0.25, linewidth=0.6)
        ax.plot(recovery.DISTANCES, truth, color=ORANGE)
        y_label = "correlation" if ax is axes[0] else ""
        name_axes(ax, f"{kernel}, {fwhm} mm", "distance (mm)", y_label)
    return shown, numbers, figure


def _rank_histograms(ranked: Mapping[str, Array]) -> Figure:
    figure, axes = panels(len(calibration.QUANTITIES), 11, 2.6)
    for k, (sampler, replicates) in enumerate(ranked.items()):
        positions = np.arange(calibration.BINS) + 0.8 + 0.4 * k
        for column, (ax, quantity) in enumerate(zip(axes, calibration.QUANTITIES, strict=True)):
            counts = calibration.histogram(replicates[:, column])
            ax.bar(positions, counts, 0.4, color=(BLUE, ORANGE)[k], label=sampler)
            ax.axhline(len(replicates) / calibration.BINS, color=GREY, linewidth=0.8)
            ax.set_ylim(0, 2.2 * len(replicates) / calibration.BINS)
            name_axes(ax, quantity.capitalize(), "rank, in eighths", "datasets")
    return figure


def calibration_results(ranked: Mapping[str, Array], estimated: Array) -> tuple[Rows, Rows, Figure]:
    """The calibration study as a table to read, a table of numbers, and the rank histograms.

    ``ranked`` has, by sampler, the stacked results of `calibration.replicate`. ``estimated`` has
    those of `calibration.estimated_replicate`, which ranks nothing.
    """
    cases: list[tuple[str, Array, Array | None]] = [
        (f"{sampler}, small image", replicates[:, -1], replicates[:, :-1])
        for sampler, replicates in ranked.items()
    ]
    cases.append(("pathwise, large image", estimated[:, 0], None))
    cases.append(("the same, kernel estimated", estimated[:, 1], None))
    shown = []
    numbers = []
    for case, covered_shares, ranks in cases:
        p_values = {
            quantity: None if ranks is None else calibration.uniformity(ranks[:, column])
            for column, quantity in enumerate(calibration.QUANTITIES)
        }
        coverage = 100 * float(covered_shares.mean())
        error = 100 * _standard_error(covered_shares)
        row = {"case": case, "datasets": len(covered_shares)}
        numbers.append({**row, "coverage": coverage, "coverage_se": error, **p_values})
        p_cells = {f"p, {name}": "" if p is None else f"{p:.2f}" for name, p in p_values.items()}
        shown.append({**row, "coverage (%)": f"{coverage:.1f} ± {error:.1f}", **p_cells})
    return shown, numbers, _rank_histograms(ranked)
