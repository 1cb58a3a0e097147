"""The paper's model in dense algebra, sharing no numerics with the product."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation


def affine_of(edges, shape, degrees=(0, 0, 0), centre=(0, 0, 0), shear=0.0):
    """A rotated grid whose middle lies at ``centre``."""
    skew = np.eye(3)
    skew[0, 1] = shear
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() @ skew * edges
    affine[:3, 3] = centre - affine[:3, :3] @ ((np.array(shape) - 1) / 2)
    return affine


def points_of(mask, affine):
    """The places (n, 3) of a mask's voxels, in mm."""
    return np.argwhere(mask) @ affine[:3, :3].T + affine[:3, 3]


def covariance(kernel, a, b):
    """The kernel (m, n) between the points ``a`` (m, 3) and ``b`` (n, 3)."""
    d = cdist(a, b)
    psi = kernel.bandwidth
    nu = kernel.exponent
    if kernel.family == "rational-quadratic":
        return kernel.variance * (1 + psi * d**2 / nu) ** -nu
    return kernel.variance * np.exp(-psi * d**nu)


def weights(kernel, sources, targets, radius):
    """The paper's W (m, n), by one solve for each of the ``targets`` (its equation 7)."""
    result = np.zeros((len(targets), len(sources)))
    for row, distance in enumerate(cdist(targets, sources)):
        near = distance <= radius * (1 + 1e-5)  # The sphere itself counts, despite rounding.
        if near.any():
            local = covariance(kernel, sources[near], sources[near])
            right = covariance(kernel, sources[near], targets[[row]])
            result[row, near] = np.linalg.solve(local, right)[:, 0]
    return result


def conditional(prior, designs, data, noise):
    """Mean, covariance and log marginal likelihood for data[k] = designs[k] mu + noise."""
    design = np.vstack(designs)
    y = np.concatenate(data)
    marginal = design @ prior @ design.T + np.diag(np.repeat(noise, [len(d) for d in data]))
    solved = np.linalg.solve(marginal, np.c_[design @ prior, y])
    gain = solved[:, :-1]
    log_likelihood = -(np.linalg.slogdet(marginal)[1] + y @ solved[:, -1]) / 2
    return gain.T @ y, prior - prior @ design.T @ gain, log_likelihood
