"""The mutual information of an image and an anatomical one, and the motion to its peak."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .grids import Array, Volume, apply_affine
from .resampling import blurred, trilinear
from .rigid import rigid_matrix

BINS = 32
#: One unit of the search turns a point at this radius by a millimetre.
_RADIUS_MM = 60.0


def binned(values: Array, sample: Array) -> Array:
    """Brightness on the histogram's scale, whose top is the bright end of the ``sample``."""
    return np.clip(values / (np.percentile(sample, 99.5) + 1e-30), 0, 1) * (BINS - 1.001)


def brightness(source: Volume, sigma: float) -> Volume:
    """An image whose tissue is about 1, blurred by ``sigma`` mm and `binned`."""
    data = blurred(source, sigma)
    return replace(source, data=binned(data, data[data > 0.5]).astype(np.float32))


def scattered(mask: Array, count: int) -> Array:
    """Places (count, 3) in a mask. A lattice would favour where it meets the anatomy's."""
    rng = np.random.default_rng(0)
    voxels = rng.choice(np.argwhere(mask), count) + rng.uniform(-0.5, 0.5, (count, 3))
    return voxels.clip(0, np.array(mask.shape) - 1)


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

    @classmethod
    def of_brightness(cls, run: Volume, sigma: float, count: int, anatomy: Volume) -> "Level":
        """The level of ``count`` places in the mask of ``run``, which is blurred by ``sigma``."""
        voxels = scattered(run.mask, count)
        values = ndimage.map_coordinates(blurred(run, sigma), voxels.T, order=1)
        bins = np.rint(binned(values, values)).astype(np.intp)
        return cls(apply_affine(run.affine, voxels), bins, anatomy)

    def information(self, motion: Array) -> tuple[Array, Array]:
        """Each point's share (n,) of the mutual information, and its gradient (n, 3)."""
        to_voxels = np.linalg.inv(self.anatomy.affine)
        voxels = apply_affine(to_voxels @ motion, self.points).T
        top = np.array(self.anatomy.data.shape)[:, None] - 1.001
        # A point fades as it leaves the anatomical image, so that the score has no steps.
        weights = np.clip(np.minimum(voxels, top - voxels).min(axis=0), 0, 1)
        values, slopes = trilinear(self.anatomy.data, np.clip(voxels, 0, top))
        low = values.astype(np.intp)
        cells = BINS * self.bins + low
        share = (values - low) * weights
        counts = np.bincount(cells, weights - share, BINS**2) + np.bincount(
            cells + 1, share, BINS**2
        )
        joint = ndimage.gaussian_filter(counts.reshape(BINS, BINS), 0.8) + 1e-3
        ratio = np.log(joint * joint.sum() / np.outer(joint.sum(axis=1), joint.sum(axis=0)))
        pull = ndimage.gaussian_filter(ratio, 0.8).ravel()
        here = pull[cells]
        rise = pull[cells + 1] - pull[cells]
        forces = (weights * rise * slopes).T @ to_voxels[:3, :3]
        return (weights * here + share * rise) / len(weights), forces / len(weights)

    def match(self, motion: Array, cubes: Array) -> Match:
        """The nearest peak, with its information by the points' ``cubes`` (n,)."""
        motion = self.climb(motion)[1]
        return Match(motion, np.bincount(cubes, self.information(motion)[0]))

    def climb(self, start: Array, rigid: bool = True) -> tuple[float, Array]:
        """The nearest peak's height and motion. Unless ``rigid``, that also scales and shears."""
        from scipy.optimize import minimize  # Slow to import.

        centre = apply_affine(start, self.points.mean(axis=0))

        def motion_at(x: Array) -> Array:
            if rigid:
                return rigid_matrix(np.r_[x[:3], x[3:] / _RADIUS_MM], centre) @ start
            change = np.eye(4)
            strain = x[3:].reshape(3, 3) / _RADIUS_MM
            change[:3] += np.c_[strain, x[:3] - strain @ centre]
            return change @ start

        def cost(x: Array) -> tuple[float, Array]:
            shares, forces = self.information(motion_at(x))
            if rigid:
                moments = (apply_affine(motion_at(x), self.points) - centre - x[:3]).T @ forces
                torque = (moments - moments.T)[[1, 2, 0], [2, 0, 1]]
            else:
                torque = (forces.T @ (apply_affine(start, self.points) - centre)).ravel()
            return -100 * shares.sum(), -100 * np.r_[forces.sum(axis=0), torque / _RADIUS_MM]

        limits = {"maxfun": 50, "maxls": 6, "ftol": 1e-6, "gtol": 2e-3}
        x = np.zeros(6 if rigid else 12)
        found = minimize(cost, x, jac=True, method="L-BFGS-B", options=limits)
        return -found.fun / 100, motion_at(found.x)
