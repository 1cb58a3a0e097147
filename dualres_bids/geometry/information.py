"""Registration by mutual information: the measure, its gradient, and the search for its peak.

The moving image is sampled once, at random points, and its values are put into bins a. Under a
motion, the fixed image is interpolated at those points, and each value is shared linearly between
its two nearest bins b. With p for the smoothed joint histogram, the mutual information is

    sum over a, b of p(a, b) log(p(a, b) / (p(a) p(b)))

That is a sum over the points too, which gives its gradient by each point's position. L-BFGS-B
maximises it over a rigid or an affine motion. The implementation is ours.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .grids import Array, Volume, apply_affine
from .resampling import blurred, trilinear
from .rigid import ROTATION_RADIUS_MM, rigid_matrix

#: The joint histogram has so many bins for each image.
_BINS = 32
#: The top of the histogram's scale lies just under the last bin, so that every value has one above.
_TOP_OF_SCALE = _BINS - 1.001
#: The Gaussian (sigma, in bins) by which the histogram is smoothed. Set by judgement.
_HISTOGRAM_SIGMA = 0.8
#: The optimiser minimises minus the information times this, and its tolerances are on that scale.
_COST_SCALE = 100
_OPTIMISER_OPTIONS = {"maxfun": 50, "maxls": 6, "ftol": 1e-6, "gtol": 2e-3}


def _brightness_in_bins(values: Array, sample: Array) -> Array:
    """Put ``values`` on the histogram's scale, whose top is the bright end of the ``sample``."""
    return np.clip(values / (np.percentile(sample, 99.5) + 1e-30), 0, 1) * _TOP_OF_SCALE


def contrast_in_bins(values: Array, sample: Array) -> Array:
    """Put ``values`` of either sign on the histogram's scale, by their usual size in ``sample``."""
    return (1 + soft_clipped(values, sample)) / 2 * _TOP_OF_SCALE


def soft_clipped(values: Array, sample: Array) -> Array:
    """Squeeze ``values`` between -1 and 1. The scale is the median size of the ``sample``."""
    return np.tanh(values / (3 * np.median(np.abs(sample)) + 1e-30))


def binned_brightness(image: Volume, sigma: float) -> Volume:
    """Blur an ``image`` by ``sigma`` mm, and put it on the histogram's scale.

    The coil's shading must have been divided out, so that the head is where it exceeds 0.5.
    """
    data = blurred(image, sigma)
    return replace(image, data=_brightness_in_bins(data, data[data > 0.5]).astype(np.float32))


def random_positions(mask: Array, count: int) -> Array:
    """Voxel coordinates (count, 3) at random in a ``mask``, and the same at every call.

    Points on a lattice would favour the motions that lay them on the fixed image's voxels.
    """
    rng = np.random.default_rng(0)
    voxels = rng.choice(np.argwhere(mask), count) + rng.uniform(-0.5, 0.5, (count, 3))
    return voxels.clip(0, np.array(mask.shape) - 1)


@dataclass(frozen=True)
class Match:
    """A ``motion`` (4, 4) onto the fixed image, and the mutual information that it gives.

    ``information`` (cubes,) splits that mutual information among cubes of the brain.
    """

    motion: Array
    information: Array

    def lead_over(self, other: "Match") -> float:
        """By how many standard errors this is the better match, with the cubes as independent."""
        gains = self.information - other.information
        return float(gains.sum() / (gains.std() * np.sqrt(len(gains)) + 1e-30))


class Sampling(NamedTuple):
    """One level of the search by brightness: the images' blur, and the number of ``points``."""

    sigma_mm: float
    points: int


class Peak(NamedTuple):
    """A local maximum of the mutual ``information``, and the ``motion`` (4, 4) that reaches it."""

    information: float
    motion: Array


@dataclass(frozen=True)
class Level:
    """One level of a registration from coarse to fine.

    The moving image has the ``bins`` (n,) at its ``points`` (n, 3) in mm. The ``fixed`` image is
    on the histogram's scale.
    """

    points: Array
    bins: Array
    fixed: Volume

    @classmethod
    def of_brightness(cls, moving: Volume, sampling: Sampling, fixed: Volume) -> "Level":
        """Blur ``moving``, and sample its brightness at random points in its mask."""
        voxels = random_positions(moving.mask, sampling.points)
        values = ndimage.map_coordinates(blurred(moving, sampling.sigma_mm), voxels.T, order=1)
        bins = np.rint(_brightness_in_bins(values, values)).astype(np.intp)
        return cls(apply_affine(moving.affine, voxels), bins, fixed)

    def _information(self, motion: Array) -> tuple[Array, Array]:
        """Each point's part (n,) of the mutual information, and its gradient (n, 3) per mm."""
        to_voxels = np.linalg.inv(self.fixed.affine)
        voxels = apply_affine(to_voxels @ motion, self.points).T
        last_voxel = np.array(self.fixed.data.shape)[:, None] - 1.001
        # A point fades as it leaves the fixed image, so that the information has no steps.
        weights = np.clip(np.minimum(voxels, last_voxel - voxels).min(axis=0), 0, 1)
        values, voxel_gradients = trilinear(self.fixed.data, np.clip(voxels, 0, last_voxel))

        # Each point counts in one cell of the flattened histogram, and in the next.
        lower_bins = values.astype(np.intp)
        cells = _BINS * self.bins + lower_bins
        upper_weights = (values - lower_bins) * weights
        counts = np.bincount(cells, weights - upper_weights, _BINS**2)
        counts = counts + np.bincount(cells + 1, upper_weights, _BINS**2)
        joint = ndimage.gaussian_filter(counts.reshape(_BINS, _BINS), _HISTOGRAM_SIGMA) + 1e-3
        log_ratio = np.log(joint * joint.sum() / np.outer(joint.sum(axis=1), joint.sum(axis=0)))

        # A count is spread by the smoothing, so it earns the log ratio under the same Gaussian.
        cell_information = ndimage.gaussian_filter(log_ratio, _HISTOGRAM_SIGMA).ravel()
        in_lower_cell = cell_information[cells]
        slope_per_bin = cell_information[cells + 1] - in_lower_cell
        parts = weights * in_lower_cell + upper_weights * slope_per_bin
        gradients = (weights * slope_per_bin * voxel_gradients).T @ to_voxels[:3, :3]
        return parts / len(weights), gradients / len(weights)

    def match(self, start: Array, cubes: Array) -> Match:
        """The peak near ``start`` (4, 4), with its information summed by the points' ``cubes``."""
        motion = self.maximise(start).motion
        parts, _ = self._information(motion)
        return Match(motion, np.bincount(cubes, parts))

    def maximise(self, start: Array, rigid: bool = True) -> Peak:
        """The peak near the motion ``start`` (4, 4). Unless ``rigid``, it may also scale and shear.

        The parameters are a translation, and either a rotation vector or the nine entries of a
        linear map. Those act about the points' centre, after ``start``.
        """
        from scipy.optimize import minimize  # Slow to import.

        centre = apply_affine(start, self.points.mean(axis=0))

        def motion_at(x: Array) -> Array:
            if rigid:
                return rigid_matrix(np.r_[x[:3], x[3:] / ROTATION_RADIUS_MM], centre) @ start
            change = np.eye(4)
            linear = x[3:].reshape(3, 3) / ROTATION_RADIUS_MM
            change[:3] += np.c_[linear, x[:3] - linear @ centre]
            return change @ start

        def cost_and_gradient(x: Array) -> tuple[float, Array]:
            motion = motion_at(x)
            parts, gradients = self._information(motion)
            if rigid:
                # This is the sum of lever x gradient, which is exact for a small rotation.
                moments = (apply_affine(motion, self.points) - centre - x[:3]).T @ gradients
                by_linear_part = (moments - moments.T)[[1, 2, 0], [2, 0, 1]]
            else:
                by_linear_part = (gradients.T @ (apply_affine(start, self.points) - centre)).ravel()
            gradient = np.r_[gradients.sum(axis=0), by_linear_part / ROTATION_RADIUS_MM]
            return -_COST_SCALE * parts.sum(), -_COST_SCALE * gradient

        x = np.zeros(6 if rigid else 12)
        result = minimize(
            cost_and_gradient, x, jac=True, method="L-BFGS-B", options=_OPTIMISER_OPTIONS
        )
        return Peak(-result.fun / _COST_SCALE, motion_at(result.x))

    def best_motion(self, starts: Iterable[Array], rigid: bool = True) -> Array:
        """The motion (4, 4) of the highest peak that is reached from any of the ``starts``."""
        peaks = (self.maximise(start, rigid) for start in starts)
        return max(peaks, key=lambda peak: peak.information).motion
