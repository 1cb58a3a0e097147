"""Tables and figures of the simulation studies, beside the paper's values."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from ...geometry.grids import Array
from ...simulation import calibration, plane, recovery
from .model_checks import BLUE, GREY, ORANGE, name_axes, panels

#: A table whose columns depend on the study.
Rows = list[dict[str, object]]


def markdown(rows: Sequence[Mapping[str, object]]) -> str:
    """Rows with the same keys as a Markdown table."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(str, row.values()) for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _error(values: Array) -> float:
    return float(values.std(ddof=1) / len(values) ** 0.5) if len(values) > 1 else np.nan


def plane_results(scores: Mapping[tuple[str, float], Array]) -> tuple[Rows, Rows, Figure]:
    """The 2D study as a table to read, a table of numbers, and its design and ROC curves."""
    at_active = 1 + int(np.searchsorted(plane.COUNTS, plane.ACTIVE_VOXELS))
    shown = []
    numbers = []
    for (kernel, ratio, snr), published in plane.PAPER.items():
        row: dict[str, object] = {"kernel": kernel, "ratio": ratio, "SNR": snr}
        setting = dict(row)
        for k, (method, paper) in enumerate(zip(plane.METHODS, published, strict=True)):
            own = scores[kernel, snr][:, plane.RATIOS.index(ratio), k]
            mse = own[:, 0]
            missed = 100 * (1 - own[:, at_active] / plane.ACTIVE_VOXELS)
            row[method] = (
                f"{mse.mean():.3f} / {missed.mean():.1f} ({paper[0]:.2f} / {paper[1]:.1f})"
            )
            ours = {"mse": float(mse.mean()), "mse_se": _error(mse)}
            ours |= {"false_negative": float(missed.mean()), "false_negative_se": _error(missed)}
            theirs = {"paper_mse": paper[0], "paper_false_negative": paper[1]}
            numbers.append({**setting, "model": method, **ours, **theirs})
        shown.append(row)

    figure, (picture, *curves) = panels(3, 11, 3.3)
    parts = plane.design("Exponential")
    image = np.where(parts.fine.mask, parts.fine.filled(parts.signal).data, np.nan)
    picture.imshow(image[..., 0].T, origin="lower", cmap="magma")
    picture.set_axis_off()
    name_axes(picture, "Activation", "", "")
    for ax, kernel in zip(curves, plane.KERNELS, strict=True):
        means = scores[kernel, 0.1][:, plane.RATIOS.index(2), :, 1:].mean(axis=0)
        for method, hits, colour in zip(
            plane.METHODS, means, (BLUE, ORANGE, GREY, "k"), strict=True
        ):
            x = (plane.COUNTS - hits) / (plane.FINE_VOXELS - plane.ACTIVE_VOXELS)
            y = hits / plane.ACTIVE_VOXELS
            ax.plot(x, y, color=colour, label=method, marker="x", markevery=[at_active - 1])
        ax.set(xlim=(0, 0.4), ylim=(0, 1))
        name_axes(ax, f"{kernel}, SNR 0.1, ratio 2", "false positive rate", "true positive rate")
    return shown, numbers, figure


def recovery_results(curves: Mapping[tuple[str, int], Array]) -> tuple[Rows, Rows, Figure]:
    """The covariance study: bias and variance, and every estimated correlation function."""
    figure, axes = panels(len(curves), 12, 2.4)
    shown = []
    numbers = []
    for ax, ((kernel, fwhm), found) in zip(axes, curves.items(), strict=True):
        truth = recovery.true_kernel(kernel, fwhm).correlation(recovery.DISTANCES)
        bias = float((found - truth).mean())
        variance = float(found.var(axis=0).mean())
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
        ax.plot(recovery.DISTANCES, found.T, color=GREY, alpha=0.25, linewidth=0.6)
        ax.plot(recovery.DISTANCES, truth, color=ORANGE)
        name_axes(
            ax, f"{kernel}, {fwhm} mm", "distance (mm)", "correlation" if ax is axes[0] else ""
        )
    return shown, numbers, figure


def calibration_results(ranked: Mapping[str, Array], estimated: Array) -> tuple[Rows, Rows, Figure]:
    """Coverage, tests of uniform ranks, and the rank histograms."""
    figure, axes = panels(len(calibration.QUANTITIES), 11, 2.6)
    cases = {f"{sampler}, small image": rows[:, -1] for sampler, rows in ranked.items()}
    cases |= {
        "pathwise, large image": estimated[:, 0],
        "the same, kernel estimated": estimated[:, 1],
    }
    ranks = [*ranked.values(), None, None]
    shown = []
    numbers = []
    for k, ((case, shares), rows) in enumerate(zip(cases.items(), ranks, strict=True)):
        tests: dict[str, float | None] = dict.fromkeys(calibration.QUANTITIES)
        for column, name in enumerate(tests):
            if rows is not None:
                tests[name] = calibration.uniformity(rows[:, column])
                place = np.arange(calibration.BINS) + 0.8 + 0.4 * k
                counts = calibration.histogram(rows[:, column])
                axes[column].bar(
                    place, counts, 0.4, color=(BLUE, ORANGE)[k], label=case.split(",")[0]
                )
                axes[column].axhline(len(rows) / calibration.BINS, color=GREY, linewidth=0.8)
                axes[column].set_ylim(0, 2.2 * len(rows) / calibration.BINS)
                name_axes(axes[column], name.capitalize(), "rank, in eighths", "datasets")
        coverage = 100 * float(shares.mean())
        error = 100 * _error(shares)
        row = {"case": case, "datasets": len(shares)}
        numbers.append({**row, "coverage": coverage, "coverage_se": error, **tests})
        levels = {f"p, {name}": "" if p is None else f"{p:.2f}" for name, p in tests.items()}
        shown.append({**row, "coverage (%)": f"{coverage:.1f} ± {error:.1f}", **levels})
    return shown, numbers, figure
