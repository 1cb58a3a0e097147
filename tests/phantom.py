"""A head of ellipsoids with random folds, which is quick to make and is no brain to the atlas."""

import numpy as np
from scipy import ndimage

from dualres_bids.geometry.grids import Volume
from dualres_bids.simulation.fields import centred_grid, radius
from dualres_bids.simulation.scanner import EXTENT_MM, SimulatedHead, draw_activity

BRAIN = (66.0, 84.0, 58.0)
#: Those to reading, for a patient whose left side dominates.
RESPONSES = [
    ((-46, 26, 10), (9, 11, 9), 5.0),
    ((-52, -30, 6), (8, 15, 8), 5.5),
    ((-40, -4, 34), (7, 7, 7), 4.0),
    ((-28, -58, -16), (8, 10, 6), 3.5),
    ((50, -28, 6), (6, 8, 6), 3.5),
    ((0, -50, 24), (9, 9, 8), -3.5),
]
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


def _tissues(rng, points, lesion, edge):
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


def draw_head(rng, left=True, edge=1.5):
    """A head with folds of its own, whose lesion and language are on the ``left`` or right."""
    side = np.array([1 if left else -1, 1, 1])
    affine, points = centred_grid(EXTENT_MM, (edge,) * 3)
    lesion = radius(points * side, *LESION)
    tissues = _tissues(rng, points, lesion, edge)
    t1w, bold = np.array(list(_TISSUES.values()), np.float32).T[:, tissues]
    t1w = ndimage.gaussian_filter(t1w, 0.5) + rng.normal(0, 3, t1w.shape)
    head = tissues > 0
    image = Volume((np.clip(t1w, 1, 255) * head).astype(np.uint8), head, affine)
    activity = draw_activity(rng, lambda places: places * side, RESPONSES)
    return SimulatedHead(image, lesion < 1, Volume(bold, head, affine), activity)
