"""A simulated patient: the template's head, bent at random, with a tumour.

Places are in the template's millimetres, for a patient whose tumour and language are on the left.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..datasets.surroundings.cerebra import read_head
from ..geometry.grids import Array, Volume, lookup
from ..geometry.resampling import interpolate, linear_on, nearest_on
from ..geometry.rigid import rigid_matrix
from .fields import centred_grid, radius
from .scanner import Responses, SimulatedHead, draw_activity

#: Those to reading sentences; and those to moving the hand, in the hand knob and near the midline.
RESPONSES: dict[str, Responses] = {
    "reading": [
        ((-52, 22, 12), (6, 9, 7), 5.0),
        ((-57, -38, 4), (6, 13, 6), 5.5),
        ((58, -32, 2), (5, 7, 5), 3.0),
        ((0, -56, 28), (8, 8, 7), -3.5),
    ],
    "hand": [((-38, -22, 57), (7, 7, 8), 6.0), ((-5, -6, 56), (4, 6, 6), 3.5)],
}
#: The labels of the lesion's mask.
PARTS = {1: "core", 2: "oedema"}
#: The tumour's centre, and the radii of the bleed within it, of its core, and of its oedema.
_TUMOUR = (-29.0, 12.0, 42.0)
_BLEED_MM = 7.0
_CORE_MM = 10.0
_OEDEMA_MM = 16.0
#: The patient's size beside the template's, and the place of that which the scanner's origin has.
_SIZE = 0.9
_ORIGIN = (0.0, -18.0, 12.0)
#: The template is symmetric, and no brain is. So each place moves by about this, smoothly.
_BEND_MM = 2.5
_BEND_SCALE_MM = 10.0
#: The millimetres that the anatomical images cover.
_EXTENT = (168.0, 204.0, 168.0)
#: The template's fluid, grey and white matter, where its brain has a median of 1.
_TISSUES = 0.4, 0.92, 1.25
#: In each kind of image: the brightness of those three, of the bleed, the core and the oedema, and
#: of the scalp where the template's is 1.
_BRIGHTNESS = {
    "T1w": (45, 105, 145, 60, 80, 105, 110),
    "contrast": (45, 105, 140, 60, 235, 105, 120),
    "FLAIR": (20, 135, 100, 50, 170, 220, 70),
    "BOLD": (1150, 850, 650, 40, 900, 950, 150),
}


@dataclass(frozen=True)
class Patient:
    """``bend`` (3, x, y, z) has each place's shift in mm. ``side`` is -1 for a mirrored patient."""

    bend: list[Volume]
    side: int

    @classmethod
    def draw(cls, rng: np.random.Generator, left: bool = True) -> "Patient":
        """One whose tumour and language are on the ``left``, or on the right."""
        affine, points = centred_grid(_EXTENT, (5.0,) * 3)
        noise = rng.normal(size=(3, *points.shape[:3]))
        shifts = ndimage.gaussian_filter(noise, _BEND_SCALE_MM / 5, axes=(1, 2, 3))
        shifts *= _BEND_MM / shifts.std()
        return cls([Volume(each, each != 0, affine) for each in shifts], 1 if left else -1)

    def to_template(self, points: Array) -> Array:
        """The template's places (..., 3) of the patient's."""
        flat = points.reshape(-1, 3)
        shifts = np.column_stack([interpolate(each, flat) for each in self.bend])
        return ((flat + shifts) * (self.side, 1, 1) / _SIZE + _ORIGIN).reshape(points.shape)

    @cached_property
    def _tissue(self) -> tuple[Volume, Array]:
        """The template's head in the patient, and each voxel's distance from the tumour."""
        template = read_head()
        (affine, points) = centred_grid(_EXTENT, (1.5,) * 3)
        places = self.to_template(points).reshape(-1, 3)
        shape = points.shape[:3]
        grey = interpolate(template, places) / np.median(template.values)
        brain = lookup(template.mask, template.affine, places)
        distance = radius(places, _TUMOUR, 1.0).reshape(shape)
        return Volume(grey.reshape(shape), brain.reshape(shape), affine), distance

    def _image(self, kind: str) -> Volume:
        (head, distance) = self._tissue
        (*tissues, bleed, core, oedema, scalp) = _BRIGHTNESS[kind]
        data = np.where(head.mask, np.interp(head.data, _TISSUES, tissues), scalp * head.data)
        swollen = (distance < _OEDEMA_MM) & head.mask
        lesion = [distance < _BLEED_MM, distance < _CORE_MM, swollen]
        data = np.select(lesion, [bleed, core, 0.7 * oedema + 0.3 * data], data)
        return Volume(data.astype(np.float32), data > 0, head.affine)

    @cached_property
    def _lesion(self) -> Array:
        head, distance = self._tissue
        labels = np.select([distance < _CORE_MM, distance < _OEDEMA_MM], list(PARTS), 0)
        return (labels * head.mask).astype(np.uint8)

    def scan(
        self, kind: str, edges: tuple[float, ...], rng: np.random.Generator, moved: float = 0.0
    ) -> tuple[Volume, Array]:
        """An anatomical image, and the lesion's labels on it.

        The head has ``moved`` by up to so many millimetres and degrees about each axis.
        """
        position = rng.uniform(-moved, moved, 6)
        motion = rigid_matrix(np.r_[position[:3], np.radians(position[3:])], np.zeros(3))
        image = self._image(kind).moved(motion)
        (affine, points) = centred_grid(_EXTENT, edges)
        shape = points.shape[:3]
        data = linear_on(image, shape, affine) + 3 * rng.standard_normal(shape, np.float32)
        data = np.abs(data).clip(1, 255).astype(np.uint8)
        return Volume(data, data > 0, affine), nearest_on(self._lesion, image.affine, shape, affine)

    def doing(self, task: str, rng: np.random.Generator) -> SimulatedHead:
        """The head as a run of this task sees it."""
        activity = draw_activity(rng, self.to_template, RESPONSES[task])
        head = SimulatedHead(self._image("T1w"), self._lesion > 0, self._image("BOLD"), activity)
        brain = self._tissue[0]
        inside = nearest_on(brain.mask, brain.affine, activity.mask.shape, activity.affine)
        return replace(head, activity=activity.within(inside))
