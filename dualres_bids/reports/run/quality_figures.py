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
from ..fit.model_checks import GREY, as_uri, name_axes, own_style
from .time_courses import MOST_RUNS, SHADES, conditions_of, events_of, run_name

_PIXEL_MM = 1.25
_NOW, _BEFORE = "#ff5040", "#40c8ff"
#: The slices shown: the axis that each is across, and its place as a quantile of the brain.
_SLICES = ((0, 0.42), (1, 0.4), (2, 0.2), (2, 0.5), (2, 0.8))


def _shade_task(ax: Axes, run: RunTraces) -> None:
    shades = dict(zip(conditions_of(run), cycle(SHADES)))
    for event in events_of(run):
        end = event.onset + event.duration
        ax.axvspan(event.onset, end, color=shades[event.condition], alpha=0.3, linewidth=0.5)
    keys = [Patch(color=shade, alpha=0.3, label=_literal(name)) for name, shade in shades.items()]
    ax.legend(handles=keys, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=8)
    ax.set_xlim(run.times[0], run.times[-1])


def _literal(name: str) -> str:
    """Matplotlib reads dollars as mathematics, and hides a label with a leading underscore."""
    return " " + name[:20].replace("$", r"\$")


@own_style
def run_traces(runs: Sequence[RunReport]) -> str:
    """A row a run: its motion under the blocks of all conditions."""
    runs = runs[:MOST_RUNS]
    height = 1.45 * len(runs) + 0.5
    figure = Figure(figsize=(11, height))
    margins = {"left": 0.05, "right": 0.85, "top": 1 - 0.25 / height, "bottom": 0.45 / height}
    grid = figure.subplots(len(runs), squeeze=False, gridspec_kw=margins | {"hspace": 0.55})
    for number, (run, (ax,)) in enumerate(zip(runs, grid, strict=True), start=1):
        traces = run.traces
        seconds = "seconds" if number == len(runs) else ""
        if traces.motion is not None:
            place = in_millimetres(traces.motion)
            ax.plot(traces.times, place - place[0], color=GREY, linewidth=0.6)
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


@own_style
def _outlined(rows: Sequence[tuple[Volume, dict[str, Volume]]], brain: Volume, sides: bool) -> str:
    """Slices through the ``brain``. Each row has an image, and the edges of masks by colour."""
    points = brain.points
    axes = [
        np.arange(low - 15, high + 15, _PIXEL_MM)
        for low, high in zip(points.min(0), points.max(0), strict=True)
    ]
    planes: list[Array] = []
    for axis, quantile in _SLICES:
        own = [*axes[:axis], np.quantile(points[:, axis], [quantile]), *axes[axis + 1 :]]
        planes.append(np.stack(np.meshgrid(*own, indexing="ij"), axis=-1).squeeze(axis))
    widths = [plane.shape[0] for plane in planes]
    height = 11 * max(plane.shape[1] for plane in planes) / sum(widths) * len(rows)
    figure = Figure(figsize=(11, height), facecolor="k")
    layout = {"width_ratios": widths, "wspace": 0, "hspace": 0}
    grid = figure.subplots(len(rows), len(planes), squeeze=False, gridspec_kw=layout)
    figure.subplots_adjust(0, 0, 1, 1)

    def sampled(volume: Volume, plane: Array) -> Array:
        places = plane.reshape(-1, 3)
        seen = lookup(np.ones_like(volume.mask), volume.affine, places)
        return (interpolate(volume, places) * seen).reshape(plane.shape[:2]).T

    for row, (image, masks) in zip(grid, rows, strict=True):
        edges = {c: replace(each, data=each.mask.astype(np.float32)) for c, each in masks.items()}
        for ax, plane, (axis, _) in zip(row, planes, _SLICES, strict=True):
            if sides and axis != 0:
                for x, mark in ((0.03, "R"), (0.91, "L")):
                    ax.text(x, 0.92, mark, color="w", weight="bold", transform=ax.transAxes)
            ax.imshow(sampled(image, plane), cmap="gray", vmin=0, vmax=255, origin="lower")
            for colour, edge in edges.items():
                if (line := sampled(edge, plane)).max() > 0.5:
                    ax.contour(line, [0.5], colors=colour, linewidths=0.8)
            ax.set_axis_off()
            ax.xaxis.set_inverted(sides)  # Radiological, as the page opens.
    return as_uri(figure, "jpeg")


def outline(anatomy: Underlay, reference: Underlay, brain: Volume, sides: bool) -> str:
    """The edge of the run's ``brain`` on the anatomy, and below that on the run's own image."""
    inside = lookup(brain.mask, brain.affine, grid_points(reference.data.shape, reference.affine))
    even = flattened(_volume(reference), inside.reshape(reference.data.shape), 15.0)
    images = _volume(anatomy), replace(even, data=150 * even.data)
    return _outlined([(image, {_NOW: brain}) for image in images], brain, sides)


def before_and_after(underlay: Underlay, runs: Sequence[Unwarping], sides: bool) -> str:
    """A row a run: the edge of its brain without the correction of distortion, and with it."""
    image = _volume(underlay)
    rows = []
    for run in runs:
        before = Volume(run.before, run.before, run.before_affine)
        edges = {_BEFORE: before, _NOW: run.moved}
        filled = {c: replace(v, mask=ndimage.binary_fill_holes(v.mask)) for c, v in edges.items()}
        rows.append((image, filled))
    return _outlined(
        rows, max((run.moved for run in runs), key=lambda v: np.ptp(v.points, axis=0).prod()), sides
    )
