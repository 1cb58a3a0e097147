"""The conditional mean of the field given data, by preconditioned conjugate gradients.

The mean is K times a solve with the data's covariance (equation (M1) of docs/method/paper.md). That
matrix has 200,000 rows, so it is only ever multiplied, by FFT. Two things keep the iterations few.

First, the coarse data are replaced by ``y_s - W y_h``. The covariance of the data is then

    [ K + h I     -h W'          ]
    [ -h W        s I + h W W'   ]

for noise variances h and s: K has left the coarse block, which is then close to diagonal. Where
the fine image has holes, W's columns there keep their part of K.

Second, the preconditioner inverts each diagonal block as if the image had no edge: the fine block
by an FFT on a small torus, and the coarse block by its diagonal. `Solver.prepare` corrects the
fine block at the mask's edge, where that pretence is worst.
"""

from dataclasses import dataclass

import numpy as np

from ...geometry.grids import Array, bounding_box
from .problem import Problem
from .torus import Torus, padded_shape

MAX_ITERATIONS = 600
#: After this many iterations the edge correction is taken to be unhelpful.
EDGE_ITERATIONS = 100
#: Closing the whole leak can leave the preconditioner indefinite at flat cuts.
EDGE_SHARE = 0.98
#: The field may be off by this many tolerances, in posterior standard deviations (rms).
FIELD_ERROR = 3.0


@dataclass(frozen=True)
class Solution:
    """``field`` (n,) equals K times ``load`` (n,)."""

    field: Array
    load: Array
    iterations: int
    converged: bool


class Solver:
    """Solves for one problem. The preconditioner is built for noise variances near ``noise``."""

    def __init__(self, problem: Problem, torus: Torus, noise: Array) -> None:
        self.problem = problem
        self.torus = torus
        box = problem.field[bounding_box(problem.field)].shape
        shape = padded_shape(box, problem.affine, problem.kernel.reach(0.4))
        self._small_torus = Torus(problem.field, problem.affine, problem.kernel, shape)
        self._observed = problem.observed.astype(np.float32)
        weights = problem.weights
        squared = type(weights)((weights.data**2, weights.indices, weights.indptr), weights.shape)
        self._seen_power = squared @ self._observed
        unseen = (weights @ (1 - self._observed)) ** 2 + squared @ (1 - self._observed)
        self._hole_variance = np.float32(problem.kernel.variance / 2) * unseen
        self.prepare(noise)

    def prepare(self, noise: Array) -> None:
        """Rebuild the preconditioner for other noise variances.

        Its fine block is the mask's part of (C + h I)^-1, a high-pass filter. At the mask's edge
        that filter takes missing neighbours for zeros and lets smooth fields leak through.
        Subtracting its response to a constant closes the leak, much as a free boundary does for
        a Laplacian, and saves up to two iterations in three.
        """
        h = self._h = np.float32(noise[0])
        self._gain = 1 / (self._small_torus.eigenvalues + h)
        spread = self._small_torus.average(h * self._small_torus.eigenvalues * self._gain)
        counts = self.problem.counts
        self._error_weight = counts.sum() / (counts[0] * spread * FIELD_ERROR**2)
        response = self._small_torus.filter(self._observed, self._gain)
        self._leak = np.float32(EDGE_SHARE) * (response - self._gain.flat[0]) * self._observed
        self._diagonal = self.problem.per_row(noise) + h * self._seen_power + self._hole_variance

    def _multiply(self, x: Array, h: np.float32, s: Array) -> tuple[Array, Array, Array]:
        """The system times ``x``, with the load that ``x`` puts on the field and K times it."""
        problem = self.problem
        n = len(self.problem.fine)
        holes = self.problem.holes
        spread = problem.transposed @ x[n:]
        load = x[:n].copy()
        load[holes] = spread[holes]
        field = self.torus.filter(load, self.torus.eigenvalues)
        seen = np.subtract(spread, load, out=spread)
        seen *= h
        seen[holes] = field[holes]
        product = np.empty_like(x)
        np.subtract(field, seen, out=product[:n])
        np.add(problem.weights @ seen, s * x[n:], out=product[n:])
        return product, load, field

    def _precondition(self, residual: Array, edge: bool) -> tuple[Array, float]:
        """The preconditioned residual, and its squared norm without the edge correction.

        Only that norm is certain to be positive, so it decides convergence. With little noise a
        small residual can still be a large error beside the posterior's narrow spread, so the
        norm is raised to the error that the stationary filter predicts for the field.
        """
        n = len(self.problem.fine)
        result = np.empty_like(residual)
        result[:n] = self._small_torus.filter(residual[:n], self._gain)
        result[self.problem.holes] = 0
        np.divide(residual[n:], self._diagonal, out=result[n:])
        error = residual[:n] - self._h * result[:n]
        norm = max(float(residual @ result), float(error @ error) * self._error_weight)
        if edge:
            result[:n] -= self._leak * residual[:n]
        return result, norm

    def solve(self, fine: Array, coarse: Array, noise: Array, tolerance: float) -> Solution:
        """The conditional mean given data ``fine`` (n,), zero in the holes, and ``coarse`` (m,).

        Data drawn from the model have a squared norm of about one per voxel; ``tolerance`` is
        relative to that.
        """
        h = np.float32(noise[0])
        s = self.problem.per_row(noise)
        residual = np.concatenate([fine, coarse - self.problem.weights @ fine])
        field = np.zeros_like(fine)
        load = np.zeros_like(fine)
        goal = tolerance**2 * self.problem.counts.sum()
        iterations = 0
        for edge, limit in ((True, EDGE_ITERATIONS), (False, MAX_ITERATIONS)):
            direction, norm = self._precondition(residual, edge)
            size = float(residual @ direction)
            while norm > goal and size > 0 and iterations < limit:
                product, load_step, field_step = self._multiply(direction, h, s)
                step = np.float32(size / float(direction @ product))
                field += step * field_step
                load += step * load_step
                residual -= step * product
                preconditioned, norm = self._precondition(residual, edge)
                size, previous = float(residual @ preconditioned), size
                direction *= np.float32(size / previous)
                direction += preconditioned
                iterations += 1
            if norm <= goal:
                break
        return Solution(field, load, iterations, bool(norm <= goal))
