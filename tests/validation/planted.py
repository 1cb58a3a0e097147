"""Real maps with made-up responses added at known places."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from dualres_bids.geometry.grids import apply_affine, unmask, voxel_edges

from . import scoring
from .cases import PAIRS, Case

#: The peak z and the width in mm of the twin blobs.
TWINS = tuple(itertools.product((4.0, 6.0, 8.0), (5.0, 6.0, 8.0)))
TWIN_GAP, WEAK_PEAK, WEAK_WIDTHS = 10.0, 5.0, (8.0, 10.0, 12.0)


@dataclass(frozen=True)
class Planted:
    """A case that is named after its person, with the centres (..., 3) of its blobs."""

    case: Case
    centres: np.ndarray


def _spread(rng, volume, allowed, count, apart):
    """Up to ``count`` places in the ``allowed`` voxels, ``apart`` mm or more from each other."""
    places = []
    for point in apply_affine(volume.affine, rng.permutation(np.argwhere(allowed))):
        if len(places) < count and all(np.linalg.norm(point - p) >= apart for p in places):
            places.append(point)
    return np.array(places)


def _with_blobs(name, maps, blobs):
    """A case with Gaussian ``blobs``, each a centre, a peak and a width, averaged over its voxels.

    They are 1.4 times as high in a coarse run, whose noise is smaller.
    """
    return Case(name, [_added(each, blobs, 1.4**k) for k, each in enumerate(maps)])


def _added(each, blobs, gain):
    volume, total = each.volume, 0
    corners = (np.argwhere(np.ones((2, 2, 1))) - (0.5, 0.5, 0)) / 2 @ volume.affine[:3, :3].T
    points = volume.points[:, None] + corners
    for centre, peak, fwhm in blobs:
        total += gain * peak * 0.5 ** (4 * np.square(points - centre).sum(axis=2) / fwhm**2)
    return replace(each, volume=volume.filled((volume.values + total.mean(axis=1)).astype("f4")))


def twins(library):
    """Pairs of blobs 10 mm apart in the noise of the run at 2 mm, with and without a coarse run."""
    for seed in range(8):
        rng = np.random.default_rng(seed)
        maps = [
            library.fitted("siemens-2mm", {"made_up": 1}, coarse=bool(k), seed=(seed + 3 * k) % 8)
            for k in range(1 + seed % 2)
        ]
        fine = maps[0].volume
        deep = ndimage.distance_transform_edt(fine.mask, voxel_edges(fine.affine)) > 12
        middles = _spread(rng, fine, deep, len(TWINS), 40)
        axes = rng.normal(size=middles.shape)
        axes *= TWIN_GAP / 2 / np.linalg.norm(axes, axis=1, keepdims=True)
        centres = np.stack([middles - axes, middles + axes], axis=1)
        blobs = [(c, *shape) for two, shape in zip(centres, TWINS, strict=True) for c in two]
        yield Planted(_with_blobs("pyneal", maps, blobs), centres)


def beside_strong(library):
    """Weak blobs 10 to 30 mm from the edge of a real, strong response."""
    hosts = [
        ("repeats", [library.ready(name, a, "fine"), library.ready(name, b, "coarse")][:count])
        for name, (a, b), count in itertools.product(("all", "objects"), PAIRS, (1, 2))
    ]
    hosts += [("hands", [library.fitted("hands", {hand: 1})]) for hand in ("left", "right")] * 2
    for seed, (person, maps) in enumerate(hosts):
        fine = maps[0].volume
        strong = unmask(scoring.practice(maps), fine.mask)
        away = ndimage.distance_transform_edt(~strong, voxel_edges(fine.affine))
        allowed = (away > 10) & (away < 30) & ndimage.binary_erosion(fine.mask)
        centres = _spread(np.random.default_rng(seed), fine, allowed, 6, 30)
        blobs = [(c, WEAK_PEAK, w) for c, w in zip(centres, itertools.cycle(WEAK_WIDTHS))]
        yield Planted(_with_blobs(person, maps, blobs), centres)
