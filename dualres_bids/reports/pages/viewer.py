"""All that the viewer of a scene draws from. Its scripts are in templates/viewer."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ...clinical.labels import INACTIVE, tissue_labels
from ...geometry.grids import Array, Volume, unmask, voxel_volume
from ...model.decision import loss_threshold
from ...records.codec import encode
from ...records.results import Result
from ..anatomy.scene import Scene
from ..findings import areas
from ..findings.briefing import activated_ml
from ..findings.distances import distance_words
from ..run import time_courses
from .packed_volumes import Volumes

#: The bits of a task's status, as in templates/viewer/tasks.js.
_IN_FIELD, _MEASURED, _NEGATIVE, _MARKED, _POSSIBLE, _INACTIVE, _REJECTED = (
    1 << bit for bit in range(7)
)
#: The slider reaches from the first k1 to the second, or further if the saved one lies beyond.
_K1_RANGE = 2, 30
#: Time courses are rounded to this share of a per cent, which packs well.
_COURSE_STEP = 1 / 128
_LATEST_SECONDS = 8.0

Data = dict[str, object]


def key_of(result: Result) -> str:
    """What a task is known by, whatever happens to its title and to the other tasks."""
    return result.fit_file.name.removesuffix("_fit.npz") if result.fit_file else result.title


def _split(voxels: Array, chosen: Array) -> tuple[Array, Array]:
    return voxels[chosen], voxels[~chosen]


@dataclass(frozen=True)
class _Task:
    """A ``result`` in the millimetres of a ``view``."""

    result: Result
    view: Array
    volumes: Volumes

    def _on_field(self, values: Array) -> Volume:
        field = self.result.field
        return Volume(unmask(values, field.mask), field.mask, field.affine).cropped()

    def _placed(self, values: Array) -> Data:
        volume = self._on_field(values)
        return self.volumes.placed(volume.data, volume.affine, self.view)

    def _point(self, voxel: int) -> list[float]:
        return self.result.field.points[voxel].tolist()

    def _status(self) -> Array:
        result = self.result
        field = self.result.field
        summary = self.result.summary
        labels = tissue_labels(field, np.zeros_like(result.marked), summary.effect, summary.grade)
        bits = {
            _IN_FIELD: np.ones_like(result.marked),
            _MEASURED: field.measured,
            _NEGATIVE: field.mean < 0,
            _MARKED: result.marked,
            _POSSIBLE: field.second_tier(np.zeros_like(result.marked)),
            _INACTIVE: (labels == INACTIVE) & ~result.context.is_strained(field.points),
            _REJECTED: result.marking.by_rule & ~result.marked,
        }
        return np.sum([bit * own for bit, own in bits.items()], axis=0).astype(np.uint8)

    def _maps(self) -> Iterator[tuple[str, Data]]:
        """The unthresholded maps. Each is in full colour at its ``limit``."""
        field = self.result.field

        def of(label: str, volume: Volume, limit: float, unit: str = "z") -> Data:
            about = {"label": label, "limit": max(limit, 1e-6), "unit": unit}
            return self.volumes.rounded(volume, self.view) | about

        limit = float(np.abs(field.mean).max())
        yield "mean", of("unthresholded map", self._on_field(field.mean), limit)
        if field.late:
            delay = self._on_field(field.late.delay)
            yield "delay", of("map of the delay", delay, _LATEST_SECONDS, "s")
        yield "sd", of("posterior SD", self._on_field(field.sd), float(field.sd.max()))
        if field.z is not None:
            limit = max(limit, 3 * float(field.z.std()))
            yield "fine", of("z at high resolution", self._on_field(field.z), limit)
        if self.result.standard:
            yield "standard", of("z at standard resolution", self.result.standard, limit)

    def _gyri(self) -> Data | None:
        """A number for each voxel, and the ``names`` of those numbers."""
        atlas = self.result.context.gyri
        doubts = self.result.context.doubts
        if not atlas:
            return None
        doubted = np.zeros(len(atlas.labels), bool) if doubts is None else doubts > 0
        kinds, numbers = np.unique(2 * atlas.labels.astype(int) + doubted, return_inverse=True)
        names = [""]
        for label, is_doubted in (divmod(int(kind), 2) for kind in kinds):
            gyri = [atlas.names[label]] if label and label in atlas.names else []
            names.append(areas.gyri_words(gyri, gyri if is_doubted else ()))
        return self._placed((numbers + 1).astype(np.uint32)) | {"names": names}

    def _parts(self) -> list[Array]:
        """The voxels that one click would change: of each area, the marked and the others."""
        marked = self.result.marked
        parts = (own for area in self.result.marking.areas for own in _split(area, marked[area]))
        return [voxels for voxels in parts if len(voxels)]

    @cached_property
    def _joined(self) -> list[set[int]]:
        """The numbers of areas that are one row of the tables, since an accepted one touches."""
        numbers = (set(self.result.marking.numbers[own].tolist()) for own in self.result.clusters)
        return [own - {0} for own in numbers if len(own) > 1]

    def _part(self, voxels: Array) -> Data:
        result = self.result
        lesion = self.result.context.lesion
        number = int(result.marking.numbers[voxels[0]])
        is_marked = result.marked[voxels[0]]
        label = f"Area {number}"
        remark = ""
        state = "rejected" if result.marking.by_rule[voxels[0]] else "unmarked"
        state = "marked" if is_marked else state
        if len(voxels) < len(result.marking.areas[number - 1]):
            label += f", its {state} part"
        elif state == "rejected":
            label += ", rejected"
        others = {other for own in self._joined if number in own for other in own} - {number}
        if others and is_marked:
            listed = areas.listed([f"area {other}" for other in sorted(others)])
            remark = f"It touches {listed}, and the tables count them as one."
        return {
            "number": number,
            "label": label,
            "remark": remark,
            "volume": areas.volume_words(len(voxels) * voxel_volume(result.field.affine)),
            "name": areas.name_of_voxels(result, voxels),
            "lesion": distance_words(lesion.distance[voxels].min(), lesion) if lesion else "",
            "nearest": areas.nearest_to_lesion(result, voxels),
        }

    def _runs(self, voxels: list[Array]) -> Iterator[Data]:
        for number, run in enumerate(self.result.context.runs, start=1):
            if run.traces.quality.left_out:
                continue
            own = time_courses.time_courses(run, self.result.field.points, voxels)
            own = np.rint(own / _COURSE_STEP) * _COURSE_STEP
            yield {
                "name": time_courses.run_name(run.traces.quality.file, number),
                "times": run.traces.times.round(2).tolist(),
                "conditions": time_courses.conditions_of(run.traces),
                "events": [vars(event) for event in time_courses.events_of(run.traces)],
                "courses": self.volumes.array(own.astype(np.float32)),
            }

    def _nearest_by_threshold(self, signed: Array) -> Iterator[Data]:
        """From the lesion outwards, each activation that beats all nearer ones."""
        if not (lesion := self.result.context.lesion):
            return
        order = np.argsort(lesion.distance, kind="stable")
        best = np.maximum.accumulate(np.maximum(signed[order], 0))
        for voxel in order[np.diff(best, prepend=0) > 0]:
            words = distance_words(lesion.distance[voxel], lesion)
            yield {"activation": float(signed[voxel]), "words": words, "point": self._point(voxel)}

    def data(self, folder: Path | None) -> Data:
        """Activations keep all their bits, so that a slider marks exactly what the rule would."""
        result = self.result
        field = self.result.field
        rule = self.result.summary.rule
        least = max(min(_K1_RANGE[0], int(rule.k1)), math.floor(rule.t))
        most = max(_K1_RANGE[1], int(rule.k1) + 1)
        lowest = min(result.summary.threshold, loss_threshold(most, rule.k2, rule.t))
        signs = np.where(field.mean >= 0, 1, -1)
        signed = np.where(field.activation >= 0.99 * lowest, signs * field.activation, 0)
        parts = self._parts()
        file = result.fit_file
        part_of = np.zeros(len(signed), np.uint32)
        for place, voxels in enumerate(parts, start=1):
            part_of[voxels] = place
        return {
            "key": key_of(result),
            "title": result.title,
            "place": result.place,
            "colour": result.colour,
            "usable": result.usable,
            "file": os.path.relpath(file, folder) if file and folder else None,
            "rule": encode(rule),
            "range": [least, most],
            "threshold": result.summary.threshold,
            "ml": voxel_volume(field.affine) / 1000,
            "savedMl": f"{activated_ml(result):.1f}",
            "tiers": field.possible is not None,
            "peak": self._point(result.peak),
            "nearest": list(self._nearest_by_threshold(signed)),
            "activation": self._placed(signed.astype(np.float32)),
            "status": self._placed(self._status()),
            "partOf": self._placed(part_of),
            "gyri": self._gyri(),
            "maps": dict(self._maps()),
            "parts": list(map(self._part, parts)),
            "runs": list(self._runs(parts)),
        }


def viewer_data(scene: Scene, volumes: Volumes, folder: Path | None) -> Data:
    """The data of a page in ``folder``. Points are in the tables' millimetres.

    The slices follow the axes of the ``view``, in which the ``low`` and ``high`` corners are.
    """
    midline = scene.midline
    loss = scene.signal_loss
    view = scene.view
    images = [
        {"title": title, "description": image.description}
        | volumes.placed(image.data, image.affine, view)
        for title, image in {"anatomy": scene.backdrop, **scene.other_images}.items()
    ]
    outlines = (Volume(mask, mask, affine).cropped() for mask, affine in scene.outlines)
    return {
        "oriented": scene.oriented,
        "anatomical": not scene.results[0].placement.orientation_doubt,
        "toView": view[:3].ravel().tolist(),
        "fromView": np.linalg.inv(view)[:3].ravel().tolist(),
        "low": scene.box[0].tolist(),
        "high": scene.box[1].tolist(),
        "start": scene.centre.tolist(),
        "heights": scene.heights.tolist(),
        "midline": [*midline.normal.tolist(), midline.offset] if midline else None,
        "images": images,
        "lesions": [volumes.placed(each.mask, each.affine, view) for each in outlines],
        "loss": volumes.placed(loss.mask, loss.affine, view) if loss else None,
        "shades": time_courses.SHADES,
        "tasks": [_Task(result, view, volumes).data(folder) for result in scene.results],
    }
