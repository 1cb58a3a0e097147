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
_IN_FIELD = 1
_MEASURED = 2
_NEGATIVE = 4
_MARKED = 8
_POSSIBLE = 16
_INACTIVE = 32
_REJECTED = 64
#: The slider reaches from the first k1 to the second, or further if the saved one lies beyond.
_K1_RANGE = 2, 30
#: Time courses are rounded to this share of a per cent, which packs well.
_COURSE_STEP = 1 / 128
#: The map of the delay is in full colour from here on.
_DELAY_LIMIT_SECONDS = 8.0

Data = dict[str, object]


def key_of(result: Result) -> str:
    """What a task is known by, whatever happens to its title and to the other tasks."""
    return result.fit_file.name.removesuffix("_fit.npz") if result.fit_file else result.title


@dataclass(frozen=True)
class _Task:
    """Builds the viewer's data for one ``result``, and adds its arrays to the page's ``volumes``.

    ``view`` is the scene's `Scene.view`.
    """

    result: Result
    view: Array
    volumes: Volumes

    def _on_field(self, values: Array) -> Volume:
        field = self.result.field
        return Volume(unmask(values, field.mask), field.mask, field.affine).cropped()

    def _packed(self, values: Array) -> Data:
        volume = self._on_field(values)
        return self.volumes.add_image(volume.data, volume.affine, self.view)

    def _point(self, voxel: int) -> list[float]:
        return self.result.field.points[voxel].tolist()

    def _status(self) -> Array:
        """The status bits (n,) of each voxel."""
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
        return np.sum([bit * mask for bit, mask in bits.items()], axis=0).astype(np.uint8)

    def _maps(self) -> Iterator[tuple[str, Data]]:
        """The unthresholded maps. Each is in full colour at its ``limit``."""
        field = self.result.field

        def packed(label: str, volume: Volume, limit: float, unit: str = "z") -> Data:
            about = {"label": label, "limit": max(limit, 1e-6), "unit": unit}
            return self.volumes.add_map(volume, self.view) | about

        limit = float(np.abs(field.mean).max())
        yield "mean", packed("unthresholded map", self._on_field(field.mean), limit)
        if field.late:
            delay = self._on_field(field.late.delay)
            yield "delay", packed("map of the delay", delay, _DELAY_LIMIT_SECONDS, "s")
        yield "sd", packed("posterior SD", self._on_field(field.sd), float(field.sd.max()))
        if field.z is not None:
            limit = max(limit, 3 * float(field.z.std()))
            yield "fine", packed("z at high resolution", self._on_field(field.z), limit)
        if self.result.standard:
            yield "standard", packed("z at standard resolution", self.result.standard, limit)

    def _gyri(self) -> Data | None:
        """An image of indices into its list of ``names``. Index 0 is for voxels beyond the map."""
        atlas = self.result.context.gyri
        doubts = self.result.context.doubts
        if not atlas:
            return None
        uncertain = np.zeros(len(atlas.labels), bool) if doubts is None else doubts > 0
        # A gyrus has two names: a plain one, and one that is marked as uncertain.
        codes, indices = np.unique(2 * atlas.labels.astype(int) + uncertain, return_inverse=True)
        names = [""]
        for code in codes:
            label, is_uncertain = divmod(int(code), 2)
            gyri = [atlas.names[label]] if label and label in atlas.names else []
            names.append(areas.gyri_words(gyri, gyri if is_uncertain else ()))
        return self._packed((indices + 1).astype(np.uint32)) | {"names": names}

    def _parts(self) -> list[Array]:
        """The sets of voxels that one click changes: each area's marked and its unmarked ones."""
        parts = []
        for area in self.result.marking.areas:
            is_marked = self.result.marked[area]
            parts += [area[is_marked], area[~is_marked]]
        return [voxels for voxels in parts if len(voxels)]

    @cached_property
    def _joined_areas(self) -> list[set[int]]:
        """The sets of areas that the tables give as one row, since an accepted one touches."""
        joined = []
        for voxels in self.result.clusters:
            numbers = set(self.result.marking.numbers[voxels].tolist())
            if len(numbers) > 1:
                joined.append(numbers - {0})
        return joined

    def _part_label(self, number: int, voxels: Array) -> str:
        marking = self.result.marking
        if marking.marked[voxels[0]]:
            state = "marked"
        elif marking.by_rule[voxels[0]]:
            state = "rejected"
        else:
            state = "unmarked"
        if len(voxels) < len(marking.areas[number - 1]):
            return f"Area {number}, its {state} part"
        return f"Area {number}, rejected" if state == "rejected" else f"Area {number}"

    def _remark_on_touching(self, number: int) -> str:
        others = {other for joined in self._joined_areas if number in joined for other in joined}
        others.discard(number)
        if not others:
            return ""
        listed = areas.listed([f"area {other}" for other in sorted(others)])
        return f"It touches {listed}, and the tables count them as one."

    def _part_card(self, voxels: Array) -> Data:
        """What the readout says when the cursor is in this part of an area."""
        result = self.result
        lesion = result.context.lesion
        number = int(result.marking.numbers[voxels[0]])
        return {
            "number": number,
            "label": self._part_label(number, voxels),
            "remark": self._remark_on_touching(number) if result.marked[voxels[0]] else "",
            "volume": areas.volume_words(len(voxels) * voxel_volume(result.field.affine)),
            "name": areas.name_of_voxels(result, voxels),
            "lesion": distance_words(lesion.distance[voxels].min(), lesion) if lesion else "",
            "nearest": areas.nearest_to_lesion(result, voxels),
        }

    def _runs(self, parts: list[Array]) -> Iterator[Data]:
        """For each run that is used, its events and the time course of each of the ``parts``."""
        for number, run in enumerate(self.result.context.runs, start=1):
            if run.traces.quality.left_out:
                continue
            courses = time_courses.time_courses(run, self.result.field.points, parts)
            courses = np.rint(courses / _COURSE_STEP) * _COURSE_STEP
            yield {
                "name": time_courses.run_name(run.traces.quality.file, number),
                "times": run.traces.times.round(2).tolist(),
                "conditions": time_courses.conditions_of(run.traces),
                "events": [vars(event) for event in time_courses.events_of(run.traces)],
                "courses": self.volumes.add_array(courses.astype(np.float32)),
            }

    def _nearest_by_threshold(self, signed_activation: Array) -> Iterator[Data]:
        """From the lesion outwards, each voxel whose activation exceeds that of all nearer ones.

        At any threshold, the first of these that reaches it is the nearest activated voxel.
        """
        lesion = self.result.context.lesion
        if not lesion:
            return
        order = np.argsort(lesion.distance, kind="stable")
        running_maximum = np.maximum.accumulate(np.maximum(signed_activation[order], 0))
        for voxel in order[np.diff(running_maximum, prepend=0) > 0]:
            yield {
                "activation": float(signed_activation[voxel]),
                "words": distance_words(lesion.distance[voxel], lesion),
                "point": self._point(voxel),
            }

    def _k1_range(self) -> tuple[int, int]:
        """The ends of the slider. They take in the saved k1, and avoid thresholds of 1 or more."""
        rule = self.result.summary.rule
        least = max(min(_K1_RANGE[0], int(rule.k1)), math.floor(rule.t))
        most = max(_K1_RANGE[1], int(rule.k1) + 1)
        return least, most

    def _signed_activation(self, largest_k1: int) -> Array:
        """Each voxel's activation (n,) with its sign; zero, which packs well, if no k1 marks it.

        It is not rounded, so that the slider marks exactly what the rule would.
        """
        field = self.result.field
        summary = self.result.summary
        lowest = min(summary.threshold, loss_threshold(largest_k1, summary.rule.k2, summary.rule.t))
        signs = np.where(field.mean >= 0, 1, -1)
        return np.where(field.activation >= 0.99 * lowest, signs * field.activation, 0)

    def data(self, folder: Path | None) -> Data:
        """The task as the scripts read it, for a page that lies in ``folder``."""
        result = self.result
        field = self.result.field
        rule = self.result.summary.rule
        least, most = self._k1_range()
        signed = self._signed_activation(most)
        parts = self._parts()
        file = result.fit_file
        part_of = np.zeros(len(signed), np.uint32)
        for number, voxels in enumerate(parts, start=1):
            part_of[voxels] = number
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
            "activation": self._packed(signed.astype(np.float32)),
            "status": self._packed(self._status()),
            "partOf": self._packed(part_of),
            "gyri": self._gyri(),
            "maps": dict(self._maps()),
            "parts": list(map(self._part_card, parts)),
            "runs": list(self._runs(parts)),
        }


def viewer_data(scene: Scene, volumes: Volumes, folder: Path | None) -> Data:
    """The data of one scene's viewer, for a page in ``folder``. Its arrays go into ``volumes``.

    The tasks' points are in the world's millimetres, as in the tables. ``low``, ``high``, ``start``
    and ``heights`` are in those of the scene's view.
    """
    midline = scene.midline
    loss = scene.signal_loss
    view = scene.view
    images = [
        {"title": title, "description": image.description}
        | volumes.add_image(image.data, image.affine, view)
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
        "lesions": [volumes.add_image(each.mask, each.affine, view) for each in outlines],
        "loss": volumes.add_image(loss.mask, loss.affine, view) if loss else None,
        "shades": time_courses.SHADES,
        "tasks": [_Task(result, view, volumes).data(folder) for result in scene.results],
    }
