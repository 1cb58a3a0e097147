"""The mutual information of a run and an anatomical image, and the rigid motion to its peak."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .grids import Array, Volume, apply_affine
from .resampling import trilinear
from .rigid import rigid_matrix

BINS = 32
#: One unit of the search turns a point at this radius by a millimetre.
_RADIUS_MM = 60.0


def binned(values: Array, sample: Array) -> Array:
    """Brightness on the histogram's scale, whose top is the bright end of the ``sample``."""
    return np.clip(values / (np.percentile(sample, 99.5) + 1e-30), 0, 1) * (BINS - 1.001)


def squashed(values: Array, sample: Array) -> Array:
    """Contrast of either sign on the histogram's scale, by its usual size in the ``sample``."""
    return (1 + np.tanh(values / (3 * np.median(np.abs(sample)) + 1e-30))) / 2 * (BINS - 1.001)


@dataclass(frozen=True)
class Match:
    """The ``motion`` (4, 4) onto the anatomy, and the mutual information in each of some cubes."""

    motion: Array
    information: Array

    def lead_over(self, other: "Match") -> float:
        """By how many standard errors this is the better match."""
        gains = self.information - other.information
        return float(gains.sum() / (gains.std() * np.sqrt(len(gains)) + 1e-30))


@dataclass(frozen=True)
class Level:
    """The run's ``bins`` at ``points`` (n, 3), and the binned ``anatomy``, at one blur."""

    points: Array
    bins: Array
    anatomy: Volume

    def information(self, motion: Array) -> tuple[Array, Array]:
        """Each point's share (n,) of the mutual information, and its gradient (n, 3)."""
        to_voxels = np.linalg.inv(self.anatomy.affine)
        voxels = apply_affine(to_voxels @ motion, self.points).T
        top = np.array(self.anatomy.data.shape)[:, None] - 1.001
        # A point fades as it leaves the anatomical image, so that the score has no steps.
        weights = np.clip(np.minimum(voxels, top - voxels).min(axis=0), 0, 1)
        values, slopes = trilinear(self.anatomy.data, np.clip(voxels, 0, top))
        low = values.astype(np.intp)
        cells, share = BINS * self.bins + low, (values - low) * weights
        counts = np.bincount(cells, weights - share, BINS**2) + np.bincount(
            cells + 1, share, BINS**2
        )
        joint = ndimage.gaussian_filter(counts.reshape(BINS, BINS), 0.8) + 1e-3
        ratio = np.log(joint * joint.sum() / np.outer(joint.sum(axis=1), joint.sum(axis=0)))
        pull = ndimage.gaussian_filter(ratio, 0.8).ravel()
        here, rise = pull[cells], pull[cells + 1] - pull[cells]
        forces = (weights * rise * slopes).T @ to_voxels[:3, :3]
        return (weights * here + share * rise) / len(weights), forces / len(weights)

    def match(self, motion: Array, cubes: Array) -> Match:
        """The nearest peak, with its information by the points' ``cubes`` (n,)."""
        motion = self.climb(motion)[1]
        return Match(motion, np.bincount(cubes, self.information(motion)[0]))

    def climb(self, start: Array) -> tuple[float, Array]:
        """The nearest peak's height and motion."""
        from scipy.optimize import minimize  # Slow to import.

        centre = apply_affine(start, self.points.mean(axis=0))

        def motion_at(x: Array) -> Array:
            return rigid_matrix(np.r_[x[:3], x[3:] / _RADIUS_MM], centre) @ start

        def cost(x: Array) -> tuple[float, Array]:
            shares, forces = self.information(motion_at(x))
            moments = (apply_affine(motion_at(x), self.points) - centre - x[:3]).T @ forces
            torque = (moments - moments.T)[[1, 2, 0], [2, 0, 1]]
            return -100 * shares.sum(), -100 * np.r_[forces.sum(axis=0), torque / _RADIUS_MM]

        limits = {"maxfun": 50, "maxls": 6, "ftol": 1e-6, "gtol": 2e-3}
        found = minimize(cost, np.zeros(6), jac=True, method="L-BFGS-B", options=limits)
        return -found.fun / 100, motion_at(found.x)
