"""The figures by which a reader judges the runs and their registration."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy import ndimage

from ...clinical.underlay import Underlay
from ...geometry.grids import Array, Volume, grid_points, lookup
from ...geometry.resampling import flattened, interpolate
from ...preprocess.nuisance import framewise_displacement, in_millimetres
from ...records.distortion import Unwarping
from ...records.quality import RunReport, RunTraces
from ..fit.model_checks import GREY, as_uri, default_style, name_axes
from .time_courses import MOST_RUNS, SHADES, conditions_of, events_of, run_name

#: The edge of a pixel in the slices.
_PIXEL_MM = 1.25
#: The slices reach this far beyond the brain.
_MARGIN_MM = 15
#: The colour of the brain's outline as it was analysed.
_OUTLINE_COLOUR = "#ff5040"
#: The colour of its outline before the correction of distortion.
_UNCORRECTED_COLOUR = "#40c8ff"
#: The slices shown: the axis that each is across, and its place as a quantile of the brain.
_SLICES = ((0, 0.42), (1, 0.4), (2, 0.2), (2, 0.5), (2, 0.8))


def _shade_task(ax: Axes, run: RunTraces) -> None:
    shades = dict(zip(conditions_of(run), cycle(SHADES)))
    for event in events_of(run):
        end = event.onset + event.duration
        ax.axvspan(event.onset, end, color=shades[event.condition], alpha=0.3, linewidth=0.5)
    keys = [
        Patch(color=shade, alpha=0.3, label=_legend_label(name)) for name, shade in shades.items()
    ]
    ax.legend(handles=keys, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=8)
    ax.set_xlim(run.times[0], run.times[-1])


def _legend_label(name: str) -> str:
    """Escape a name: Matplotlib reads dollars as maths, and hides a label that starts with "_"."""
    return " " + name[:20].replace("$", r"\$")


@default_style
def run_traces(runs: Sequence[RunReport]) -> str:
    """A figure with a row for each run: its head motion, over the blocks of all conditions."""
    runs = runs[:MOST_RUNS]
    height = 1.45 * len(runs) + 0.5
    figure = Figure(figsize=(11, height))
    margins = {"left": 0.05, "right": 0.85, "top": 1 - 0.25 / height, "bottom": 0.45 / height}
    grid = figure.subplots(len(runs), squeeze=False, gridspec_kw=margins | {"hspace": 0.55})
    for number, (run, (ax,)) in enumerate(zip(runs, grid, strict=True), start=1):
        traces = run.traces
        seconds = "seconds" if number == len(runs) else ""
        if traces.motion is not None:
            position = in_millimetres(traces.motion)
            ax.plot(traces.times, position - position[0], color=GREY, linewidth=0.6)
            ax.plot(traces.times, framewise_displacement(traces.motion), color="k", linewidth=0.9)
            ax.set_ylim(min(-0.5, ax.get_ylim()[0]), max(1.0, ax.get_ylim()[1]))
        motion = "motion unknown" if traces.motion is None else "motion"
        name_axes(ax, f"{run_name(traces.quality.file, number)}: {motion}", seconds, "mm")
        _shade_task(ax, traces)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A condition may be in any script.
        return as_uri(figure)


def _volume(image: Underlay) -> Volume:
    return Volume(image.data.astype(np.float32), image.data > 0, image.affine)


def _planes_through(brain: Volume) -> list[Array]:
    """The positions (across, up, 3) of the pixels of each of the `_SLICES`."""
    points = brain.points
    axes = [
        np.arange(low - _MARGIN_MM, high + _MARGIN_MM, _PIXEL_MM)
        for low, high in zip(points.min(0), points.max(0), strict=True)
    ]
    planes = []
    for axis, quantile in _SLICES:
        coordinates = list(axes)
        coordinates[axis] = np.quantile(points[:, axis], [quantile])
        planes.append(np.stack(np.meshgrid(*coordinates, indexing="ij"), axis=-1).squeeze(axis))
    return planes


def _sampled(volume: Volume, plane: Array) -> Array:
    """A volume's values (up, across) on a plane, with zeros beyond its grid."""
    points = plane.reshape(-1, 3)
    in_grid = lookup(np.ones_like(volume.mask), volume.affine, points)
    return (interpolate(volume, points) * in_grid).reshape(plane.shape[:2]).T


@default_style
def _outlined(
    rows: Sequence[tuple[Volume, dict[str, Volume]]], brain: Volume, oriented: bool
) -> str:
    """Slices through the ``brain``. Each row has an image, and masks to outline by their colour."""
    planes = _planes_through(brain)
    widths = [plane.shape[0] for plane in planes]
    height = 11 * max(plane.shape[1] for plane in planes) / sum(widths) * len(rows)
    figure = Figure(figsize=(11, height), facecolor="k")
    layout = {"width_ratios": widths, "wspace": 0, "hspace": 0}
    grid = figure.subplots(len(rows), len(planes), squeeze=False, gridspec_kw=layout)
    figure.subplots_adjust(0, 0, 1, 1)
    for row, (image, masks) in zip(grid, rows, strict=True):
        indicators = {
            colour: replace(volume, data=volume.mask.astype(np.float32))
            for colour, volume in masks.items()
        }
        for ax, plane, (axis, _) in zip(row, planes, _SLICES, strict=True):
            if oriented and axis != 0:
                for x, letter in ((0.03, "R"), (0.91, "L")):
                    ax.text(x, 0.92, letter, color="w", weight="bold", transform=ax.transAxes)
            ax.imshow(_sampled(image, plane), cmap="gray", vmin=0, vmax=255, origin="lower")
            for colour, indicator in indicators.items():
                inside = _sampled(indicator, plane)
                if inside.max() > 0.5:
                    ax.contour(inside, [0.5], colors=colour, linewidths=0.8)
            ax.set_axis_off()
            ax.xaxis.set_inverted(oriented)  # Radiological, as the page opens.
    return as_uri(figure, "jpeg")


def outline(anatomy: Underlay, reference: Underlay, brain: Volume, oriented: bool) -> str:
    """The edge of the run's ``brain`` on the anatomy, and below that on the run's own image."""
    inside = lookup(brain.mask, brain.affine, grid_points(reference.data.shape, reference.affine))
    unshaded = flattened(_volume(reference), inside.reshape(reference.data.shape), 15.0)
    images = _volume(anatomy), replace(unshaded, data=150 * unshaded.data)
    return _outlined([(image, {_OUTLINE_COLOUR: brain}) for image in images], brain, oriented)


def before_and_after(underlay: Underlay, runs: Sequence[Unwarping], oriented: bool) -> str:
    """A figure with a row for each run: its brain's outline before and after unwarping."""

    def without_holes(volume: Volume) -> Volume:
        return replace(volume, mask=ndimage.binary_fill_holes(volume.mask))

    def box_volume(volume: Volume) -> float:
        return np.ptp(volume.points, axis=0).prod()

    image = _volume(underlay)
    rows = []
    for run in runs:
        before = without_holes(Volume(run.before, run.before, run.before_affine))
        after = without_holes(run.moved)
        rows.append((image, {_UNCORRECTED_COLOUR: before, _OUTLINE_COLOUR: after}))
    largest_brain = max((run.moved for run in runs), key=box_volume)
    return _outlined(rows, largest_brain, oriented)
