"""Small problems on rotated grids, with their dense counterparts."""

from dataclasses import dataclass

import numpy as np

from dualres_bids.geometry.grids import Volume, unmask
from dualres_bids.model.algebra.kriging import kriging_weights
from dualres_bids.model.algebra.problem import Coarse, Problem, make_problem
from dualres_bids.model.covariance.kernels import Kernel
from tests import dense

KERNEL = Kernel.from_fwhm(1.0, 7.0, 1.0)
COARSE = [((3, 3, 3.3), (7, 6, 5), (-10, 5, 35)), ((-3.5, 3.5, 3), (6, 5, 5), (40, 0, -15))]


@dataclass
class Case:
    problem: Problem
    prior: np.ndarray
    designs: list
    data: list

    def exact(self, noise):
        return dense.conditional(self.prior, self.designs, self.data, noise)


def make_case(images=2, hole=False, kernel=KERNEL, noise=(2.0, 1.0, 0.7), shape=(10, 9, 7), seed=0):
    rng = np.random.default_rng(seed)
    affine = dense.affine_of((2, 2, 2.3), shape, (15, -20, 30), shear=0.2)
    field = np.ones(shape, bool)
    field[:3, :3] = False
    observed = field.copy()
    if hole:
        observed[4:7, 3:6, shape[2] // 3 : shape[2] // 3 + 3] = False
    points = dense.points_of(field, affine)
    prior = dense.covariance(kernel, points, points)
    truth = rng.multivariate_normal(np.zeros(len(points)), prior, method="eigh")
    designs = [np.eye(len(points))[observed[field]]]
    blocks = []
    for edges, size, degrees in COARSE[: images - 1]:
        targets = dense.points_of(np.ones(size, bool), dense.affine_of(edges, size, degrees))
        rows = dense.weights(kernel, points, targets, 5.0)
        reached = rows.any(axis=1)
        blocks.append(kriging_weights(field, affine, targets[reached], kernel, 5.0))
        designs.append(rows[reached])
    data = [a @ truth + rng.normal(0, v**0.5, len(a)) for a, v in zip(designs, noise, strict=False)]
    fine = Volume(unmask(data[0], observed), observed, affine)
    coarse = [Coarse(y, w) for y, w in zip(data[1:], blocks, strict=True)]
    return Case(make_problem(fine, kernel, coarse, field), prior, designs, data)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
