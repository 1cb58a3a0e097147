"""The patient's page: the opening screen, the viewer of all tasks, and each fit's checks."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..geometry.grids import Array, Volume, unmask, voxel_volume
from ..model.decision import loss_threshold
from ..records.codec import encode
from ..records.results import Result
from . import areas, briefing, language, surfaces
from .distances import distance_words
from .page import render
from .paragraph import findings_paragraph
from .scene import Scene, scenes_of
from .viewer import packed

#: The first release wrote this into its sections. The page now has a switch for it.
_FIXED_CONVENTION = "The patient’s left is on the left."


def _nearest_by_threshold(result: Result, signed: Array) -> list[tuple[float, str]]:
    """From the lesion outwards, each activation that beats all nearer ones, with its distance."""
    if not (lesion := result.context.lesion):
        return []
    distance = lesion.distance
    order = np.argsort(distance, kind="stable")
    best = np.maximum.accumulate(np.maximum(signed[order], 0))
    steps = order[np.diff(best, prepend=0) > 0]
    return [(float(signed[k]), distance_words(distance[k], lesion)) for k in steps]


def _task(scene: Scene, result: Result, folder: Path | None) -> dict[str, object]:
    """Activations keep all their bits, so that the page counts exactly as the rule does."""
    field, summary, rule = result.field, result.summary, result.summary.rule
    least, most = max(min(2, int(rule.k1)), math.floor(rule.t)), max(30, int(rule.k1) + 1)
    lowest = min(summary.threshold, loss_threshold(most, rule.k2, rule.t))
    signed = np.copysign(field.activation, field.mean + 0.0) * (field.activation >= 0.99 * lowest)
    # Bit 1 is fine data, and bits 2 and 4 possible tissue of either sign.
    possible = field.second_tier(np.zeros_like(field.measured))
    status = field.measured + possible * np.where(field.mean >= 0, 2, 4)
    activation, state = (
        Volume(unmask(values, field.mask), field.mask, field.affine).cropped()
        for values in (signed + np.float32(0), status)
    )
    return {
        "title": result.title,
        "place": result.place,
        "colour": briefing.colour_of(result),
        "usable": result.usable,
        "activation": packed(activation.data, activation.affine, scene.view),
        "status": packed(state.data, state.affine, scene.view),
        "tiers": field.possible is not None,
        "rule": encode(rule),
        "range": [least, most],
        "threshold": summary.threshold,
        "discoveries": summary.discoveries,
        "ml": voxel_volume(field.affine) / 1000,
        "peak": scene.peak(result).tolist(),
        "nearest": _nearest_by_threshold(result, signed),
        "file": os.path.relpath(result.fit_file, folder) if result.fit_file and folder else None,
    }


def _viewer(scene: Scene, folder: Path | None) -> dict[str, object]:
    midline, loss = scene.midline, scene.signal_loss
    others = [
        {"title": title, "description": i.description, **packed(i.data, i.affine, scene.view)}
        for title, i in scene.other_images.items()
    ]
    return {
        "description": scene.backdrop.description,
        "oriented": scene.oriented,
        "anatomical": not scene.results[0].placement.orientation_doubt,
        "backdrop": packed(scene.backdrop.data, scene.backdrop.affine, scene.view),
        "lesions": [packed(mask, affine, scene.view) for mask, affine in scene.outlines],
        "others": others,
        "loss": packed(loss.mask, loss.affine, scene.view) if loss else None,
        "low": scene.box[0].tolist(),
        "high": scene.box[1].tolist(),
        "start": scene.centre.tolist(),
        "heights": scene.heights.tolist(),
        "midline": [*midline.normal.tolist(), midline.offset] if midline else None,
        "tasks": [_task(scene, result, folder) for result in scene.results],
    }


def render_patient(
    title: str,
    results: Sequence[Result],
    sections: Mapping[int, tuple[str, str]],
    folder: Path | None,
    remarks: briefing.Remarks,
) -> str:
    """The page, as it will lie in ``folder``. ``sections`` has titles and HTML by a fit's place."""
    brief, scenes = briefing.brief(results), scenes_of(results)
    return render(
        "patient.html",
        title=title,
        brief=brief,
        paragraph=findings_paragraph(results, brief, incomplete=bool(remarks.missing)),
        about_names=areas.about_names(results),
        language=language,
        agreements=language.agreements(results),
        surface_legend=surfaces.LEGEND,
        surfaces=list(map(surfaces.surfaces_of, scenes)),
        words=briefing,
        areas=areas,
        oriented={result.place for result in results if result.context.oriented},
        viewers=[_viewer(scene, folder) for scene in scenes],
        sections={
            place: (name, html.replace(_FIXED_CONVENTION, ""))
            for place, (name, html) in sections.items()
        },
        failures=remarks.missing,
        skipped=remarks.skipped,
        unassigned=remarks.unassigned,
        doubted_decisions=remarks.decisions,
    )
