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

#: The responses to reading sentences, and to moving the hand: in its knob, and near the midline.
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
#: The tumour's centre.
_TUMOUR_CENTRE = (-29.0, 12.0, 42.0)
#: The radii of its three nested balls: a bleed, the core, and the oedema.
_BLEED_MM = 7.0
_CORE_MM = 10.0
_OEDEMA_MM = 16.0
#: The patient's size, relative to the template's.
_RELATIVE_SIZE = 0.9
#: The point of the template that lies at the scanner's origin.
_ORIGIN = (0.0, -18.0, 12.0)
#: The template is symmetric, and no brain is. So each place moves by about this, smoothly.
_BEND_MM = 2.5
#: The standard deviation of the Gaussian that smooths those shifts.
_BEND_SCALE_MM = 10.0
#: The edge of the voxels in which they are drawn.
_BEND_VOXEL_MM = 5.0
#: The millimetres that the anatomical images cover.
_EXTENT_MM = (168.0, 204.0, 168.0)
#: The template's brightness in fluid, grey and white matter, if its brain has a median of 1.
_TEMPLATE_BRIGHTNESS = 0.4, 0.92, 1.25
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
    """A head that differs from the template by a smooth warp.

    ``bend`` has three volumes: each point's shift in mm along x, y and z. ``side`` is 1, or -1 for
    a patient who is mirrored.
    """

    bend: list[Volume]
    side: int

    @classmethod
    def draw(cls, rng: np.random.Generator, left: bool = True) -> "Patient":
        """Draw a patient whose tumour and language are on the ``left``, or else on the right."""
        affine, points = centred_grid(_EXTENT_MM, (_BEND_VOXEL_MM,) * 3)
        noise = rng.normal(size=(3, *points.shape[:3]))
        shifts = ndimage.gaussian_filter(noise, _BEND_SCALE_MM / _BEND_VOXEL_MM, axes=(1, 2, 3))
        shifts *= _BEND_MM / shifts.std()
        return cls([Volume(each, each != 0, affine) for each in shifts], 1 if left else -1)

    def to_template(self, points: Array) -> Array:
        """Map ``points`` (..., 3) of the patient to the template's millimetres."""
        flat = points.reshape(-1, 3)
        shifts = np.column_stack([interpolate(each, flat) for each in self.bend])
        return ((flat + shifts) * (self.side, 1, 1) / _RELATIVE_SIZE + _ORIGIN).reshape(
            points.shape
        )

    @cached_property
    def _tissue(self) -> tuple[Volume, Array]:
        """The template's head in the patient, and each voxel's distance from the tumour."""
        template = read_head()
        affine, points = centred_grid(_EXTENT_MM, (1.5,) * 3)
        places = self.to_template(points).reshape(-1, 3)
        shape = points.shape[:3]
        grey = interpolate(template, places) / np.median(template.values)
        brain = lookup(template.mask, template.affine, places)
        distance = radius(places, _TUMOUR_CENTRE, 1.0).reshape(shape)
        return Volume(grey.reshape(shape), brain.reshape(shape), affine), distance

    def _image(self, kind: str) -> Volume:
        head, distance = self._tissue
        *tissues, bleed, core, oedema, scalp = _BRIGHTNESS[kind]
        data = np.where(
            head.mask, np.interp(head.data, _TEMPLATE_BRIGHTNESS, tissues), scalp * head.data
        )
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
        affine, points = centred_grid(_EXTENT_MM, edges)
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
