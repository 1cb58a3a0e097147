"""A simulated head, with a lesion beside its language areas."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..geometry.grids import Array, Volume
from ..model.covariance.kernels import Kernel
from .fields import centred_grid, radius, random_volume

EXTENT = (156.0, 190.0, 140.0)
BRAIN = (66.0, 84.0, 58.0)
#: The centre, width and height of each response.
Responses = list[tuple[tuple[float, float, float], tuple[float, float, float], float]]
#: Those to reading, for a patient whose left side dominates; and those to moving the right hand.
RESPONSES: Responses = [
    ((-46, 26, 10), (9, 11, 9), 5.0),
    ((-52, -30, 6), (8, 15, 8), 5.5),
    ((-40, -4, 34), (7, 7, 7), 4.0),
    ((-28, -58, -16), (8, 10, 6), 3.5),
    ((50, -28, 6), (6, 8, 6), 3.5),
    ((0, -50, 24), (9, 9, 8), -3.5),
]
HAND: Responses = [((-36, -20, 38), (8, 8, 9), 6.0), ((-7, -6, 44), (4, 7, 6), 3.5)]
LESION = ((-42.0, -2.0, 4.0), (12.0, 13.0, 11.0))
#: Brightness in the T1w image and in a BOLD run. The lesion's core has bled, and gives no signal.
_TISSUES = {
    "air": (0, 0),
    "scalp": (130, 200),
    "bone": (15, 30),
    "core": (55, 40),
    "lesion": (85, 1000),
    "fluid": (28, 1150),
    "grey": (105, 850),
    "white": (165, 650),
}


def _tissues(rng: np.random.Generator, points: Array, lesion: Array, edge: float) -> Array:
    """Each point's row in the table of tissues."""
    depth = radius(points, (0, 0, 0), BRAIN)
    folds = ndimage.gaussian_filter(rng.normal(size=depth.shape), 4.0 / edge)
    fissure = np.abs(points[..., 0]) / 4 + 3 * (depth < 0.42)
    nearness = np.minimum(np.abs(folds) / folds.std() + 9 * np.maximum(0.8 - depth, 0), fissure)
    ventricles = radius(
        np.where((True, False, False), np.abs(points), points), (9, -4, 6), (5, 26, 8)
    )
    regions = [depth > 1.13, depth > 1.07, depth > 0.99, lesion < 0.5, lesion < 1]
    regions += [(nearness < 0.14) | (ventricles < 1), (nearness < 0.6) | (depth > 0.95)]
    return np.select(regions, range(len(regions)), len(regions))


def draw_activity(rng: np.random.Generator, side: Array, responses: Responses) -> Volume:
    """The ``responses`` in a faint random field. ``side`` (3,) mirrors them."""
    affine, points = centred_grid(EXTENT, (3.0, 3.0, 3.0))
    everywhere = np.ones(points.shape[:3], bool)
    field = random_volume(rng, everywhere, affine, Kernel.from_fwhm(0.1, 9.0, 1.0))
    for centre, width, height in responses:
        field += height * np.exp(-(radius(points * side, centre, width) ** 2) / 2)
    return Volume(field, everywhere, affine)


@dataclass(frozen=True)
class Head:
    """The ``t1w`` image, the ``lesion`` on its grid, the ``bold`` signal, and the ``activity``."""

    t1w: Volume
    lesion: Array
    bold: Volume
    activity: Volume

    @classmethod
    def draw(cls, rng: np.random.Generator, left: bool = True, edge: float = 1.5) -> "Head":
        """A head with folds of its own, whose lesion and language are on the ``left`` or right."""
        side = np.array([1 if left else -1, 1, 1])
        affine, points = centred_grid(EXTENT, (edge,) * 3)
        lesion = radius(points * side, *LESION)
        tissues = _tissues(rng, points, lesion, edge)
        t1w, bold = np.array(list(_TISSUES.values()), np.float32).T[:, tissues]
        t1w = ndimage.gaussian_filter(t1w, 0.5) + rng.normal(0, 3, t1w.shape)
        head = tissues > 0
        image = Volume((np.clip(t1w, 1, 255) * head).astype(np.uint8), head, affine)
        return cls(
            image, lesion < 1, Volume(bold, head, affine), draw_activity(rng, side, RESPONSES)
        )
