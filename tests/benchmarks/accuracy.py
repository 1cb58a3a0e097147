"""Exact solves on a whole patient, in float64 and by other code than the product's solver."""

import numpy as np
import scipy.fft
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

from dualres_bids.model.algebra.kriging import kriging_weights


class Exact:
    """The paper's model with unpruned weights, on a torus wide enough to be exact to 1e-4."""

    def __init__(self, fit, kernel):
        self.field, fine = fit.field, fit.data.fine
        mask = self.field.mask
        self.inside = mask[ndimage.find_objects(mask.astype(int))[0]]
        edges = np.linalg.norm(fine.affine[:3, :3], axis=0)
        sides = self.inside.shape + kernel.reach(1e-4) / edges
        self.shape = [scipy.fft.next_fast_len(int(n), real=True) for n in sides]
        lags = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in self.shape), indexing="ij")
        distance = np.linalg.norm(np.stack(lags, -1) @ fine.affine[:3, :3].T, axis=-1)
        self.spectrum = scipy.fft.rfftn(kernel(distance)).real
        standard, radius = fit.data.volumes[1], fit.summary.neighborhood
        self.weights = kriging_weights(mask, fine.affine, standard.points, kernel, radius, 0.0)
        self.weights = self.weights.astype(float)
        self.data = np.r_[fine.values, standard.values].astype(float)
        self.split = len(fine.values)
        self.noise = fit.summary.noise_variance

    def convolve(self, values, spectrum):
        volume = np.zeros(self.inside.shape)
        volume[self.inside] = values
        result = scipy.fft.irfftn(scipy.fft.rfftn(volume, self.shape) * spectrum, self.shape)
        return result[tuple(map(slice, self.inside.shape))][self.inside]

    def see(self, field):
        return np.r_[field[self.field.measured], self.weights @ field]

    def spread(self, data):
        field = self.weights.T @ data[self.split :]
        field[self.field.measured] += data[: self.split]
        return field

    def solve(self, data, tolerance):
        """Weights of the data in the conditional mean."""
        seen, n, (h, s) = self.field.measured, self.split, self.noise
        noise = np.r_[np.full(n, h), np.full(len(data) - n, s)]
        direct, gain = self.weights[:, np.flatnonzero(seen)], 1 / (self.spectrum + h)
        diagonal = s + h * direct.multiply(direct).sum(axis=1)

        def multiply(x):
            return self.see(self.convolve(self.spread(x), self.spectrum)) + noise * x

        def precondition(r):
            padded = np.zeros(len(seen))
            padded[seen] = r[:n]
            lower = (r[n:] - direct @ r[:n]) / diagonal
            return np.r_[self.convolve(padded, gain)[seen] - direct.T @ lower, lower]

        system, guess = (
            LinearOperator((len(data),) * 2, f, dtype=float) for f in (multiply, precondition)
        )
        solution, failed = cg(system, data, rtol=tolerance, M=guess)
        assert not failed
        return solution

    def mean(self):
        return self.convolve(self.spread(self.solve(self.data, 1e-6)), self.spectrum)

    def sd(self, voxel):
        column = self.convolve(np.arange(len(self.field.mean)) == voxel, self.spectrum)
        # The quadratic form's error is of second order in the residual.
        return np.sqrt(column[voxel] - self.see(column) @ self.solve(self.see(column), 1e-3))


def check_voxels(mask, count=100):
    """Random voxels, of which the first quarter lie on the mask's edge."""
    edge = (mask & ~ndimage.binary_erosion(mask))[mask]
    rng = np.random.default_rng(0)
    groups = [(edge, count // 4), (~edge, count - count // 4)]
    return np.concatenate([rng.choice(np.flatnonzero(g), n, replace=False) for g, n in groups])
