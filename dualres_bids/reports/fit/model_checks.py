"""The figures that check a fit's model and sampler, and the style of all Matplotlib figures."""

import base64
import io
from collections.abc import Callable, Sequence

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy import special

from ...geometry.grids import Array, Volume
from ...model.covariance.covariogram import empirical_covariogram

BLUE = "#1f5fa8"
ORANGE = "#d9730d"
GREY = "#767f8a"

#: Decorates what draws a report's figure, so that no matplotlibrc or notebook can restyle it.
default_style = matplotlib.style.context("default")


def panels(count: int, width: float = 9.6, height: float = 2.7) -> tuple[Figure, list[Axes]]:
    """A row of plain axes."""
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8)
    return figure, axes


def name_axes(ax: Axes, title: str, x: str, y: str) -> None:
    """Title and axis labels, and a legend if anything is labelled."""
    ax.set_title(title, fontsize=10, loc="left")
    ax.set_xlabel(x, fontsize=9)
    ax.set_ylabel(y, fontsize=9)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize=8, frameon=False)


def picture(figure: Figure, dpi: int, kind: str = "png") -> bytes:
    """A figure's bytes, free of anything that changes between runs."""
    buffer = io.BytesIO()
    metadata = {"Software": None} if kind == "png" else None
    if engine := figure.get_layout_engine():  # Saving would draw all twice, and lay it out twice.
        FigureCanvasAgg(figure)
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(buffer, format=kind, dpi=dpi, metadata=metadata)
    return buffer.getvalue()


def as_uri(figure: Figure, kind: str = "png") -> str:
    """A figure as an embedded image."""
    return f"data:image/{kind};base64," + base64.b64encode(picture(figure, 130, kind)).decode()


def _covariogram(ax: Axes, volume: Volume, reach_mm: float, colour: str, label: str) -> None:
    covariogram = empirical_covariogram(volume)
    near = covariogram.distance <= reach_mm
    x = np.r_[0, covariogram.distance[near]]
    y = np.r_[covariogram.sill, covariogram.covariance[near]]
    ax.plot(x, y, ".", markersize=3.5, color=colour, label=label)


@default_style
def covariograms(
    source: Volume,
    kernel: Callable[[Array], Array],
    fwhm: float,
    residuals: Sequence[tuple[str, Volume]],
) -> str:
    """The kernel on the data's covariogram, and what correlation the residuals keep."""
    figure, (data_ax, residual_ax) = panels(2)
    reach_mm = float(np.clip(3.5 * fwhm, 15, 60))
    _covariogram(data_ax, source, reach_mm, GREY, "data")
    distance = np.linspace(0, reach_mm, 200)
    data_ax.plot(distance, kernel(distance), color=ORANGE, label=f"kernel, FWHM {fwhm:.1f} mm")
    name_axes(data_ax, "Covariogram and kernel", "distance (mm)", "covariance")
    for (name, volume), colour in zip(residuals, (BLUE, ORANGE), strict=False):
        _covariogram(residual_ax, volume, 20, colour, name)
    residual_ax.axhline(0, color=GREY, linewidth=0.6)
    name_axes(residual_ax, "Residual covariogram", "distance (mm)", "covariance")
    return as_uri(figure)


def predictive_quantiles(residual: Array, variance: Array, noise: float) -> Array:
    """Where each datum falls in its posterior predictive distribution, given all other data.

    For a Gaussian model, leaving a datum out rescales its residual to the variance
    ``noise - variance``. Unlike quantiles given all data, these are uniform under the model.
    """
    return special.ndtr(residual / np.sqrt(np.maximum(noise - variance, 0.01 * noise)))


@default_style
def residual_checks(residual: Array, variance: Array, noise: float) -> str:
    """The residuals' histogram, and the posterior predictive quantiles."""
    figure, (histogram, quantiles) = panels(2)
    spread = float(residual.std())
    x = np.linspace(-4.5 * spread, 4.5 * spread, 81)
    histogram.hist(residual, bins=x.tolist(), density=True, color=BLUE, alpha=0.7)
    normal = np.exp(-((x / spread) ** 2) / 2) / (spread * np.sqrt(2 * np.pi))
    histogram.plot(x, normal, color=ORANGE, label="normal")
    name_axes(histogram, "Residuals, high resolution", "data less posterior mean", "density")
    levels = predictive_quantiles(residual, variance, noise)
    quantiles.hist(levels, bins=20, range=(0, 1), density=True, color=BLUE, alpha=0.7)
    quantiles.axhline(1, color=ORANGE, label="uniform")
    quantiles.set_ylim(0, max(1.5, quantiles.get_ylim()[1]))
    name_axes(quantiles, "Posterior predictive quantiles", "quantile (datum left out)", "density")
    return as_uri(figure)


@default_style
def sampling_checks(
    trace: Array, images: int, chains: int, rhat: Array | None, ess: Array | None
) -> str:
    """Traces, and for Markov chains the spread of R-hat and effective sample size.

    ``trace`` has a row for each draw, with the chains interleaved. Its columns are the noise
    variances of so many ``images``, and then some voxels.
    """
    is_markov = rhat is not None
    figure, axes = panels(4 if is_markov else 2)
    chain_traces = [trace[chain::chains] for chain in range(chains)] if is_markov else [trace]
    for draws in chain_traces:
        for ax, columns in ((axes[0], draws[:, :images]), (axes[1], draws[:, images:])):
            ax.set_prop_cycle(None)  # A quantity has the same colour in every chain.
            ax.plot(columns, linewidth=0.5 if is_markov else 1)
    name_axes(axes[0], "Noise variances", "draw", "variance")
    name_axes(axes[1], "Six voxels", "draw", "field")
    for ax, name, values in zip(axes[2:], ("R-hat", "ESS"), (rhat, ess), strict=False):
        ax.hist(np.asarray(values), bins=40, color=BLUE, alpha=0.7)
        name_axes(ax, name, name, "voxels")
    return as_uri(figure)
