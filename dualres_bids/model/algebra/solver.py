"""The conditional mean of the field given data, by preconditioned conjugate gradients.

With the images stacked as y = A mu + noise, and the covariances K of mu and N of the noise, it is

    K alpha,    with the *coefficients* alpha = A' (A K A' + N)^-1 y

(equation (M1) of docs/method/paper.md). That matrix has some 200,000 rows, so it is only ever
multiplied, by FFT. Two things keep the iterations few.

First, the coarse data are replaced by ``y_s - W y_h``. The covariance of the data is then

    [ K + h I     -h W'          ]
    [ -h W        s I + h W W'   ]

for the fine and coarse noise variances h and s: K has left the coarse block, which is then close to
diagonal. Where the fine image has holes, W's columns there keep their part of K.

Second, the preconditioner inverts each diagonal block as if the image had no edge: the fine block
by an FFT on a small torus, and the coarse block by its diagonal. `Solver.prepare` corrects the
fine block at the mask's edge, where that approximation is worst.
"""

from dataclasses import dataclass

import numpy as np

from ...geometry.grids import Array, bounding_box
from .problem import Problem
from .torus import Torus, padded_shape

# These were set by judgement. The tests hold the solves to dense algebra, and
# docs/evidence/performance.md has the iterations that they take.

#: A solve that takes more iterations has failed.
MAX_ITERATIONS = 600
#: After this many iterations the edge correction is taken to be unhelpful.
EDGE_ITERATIONS = 100
#: The share of the edge's leak that is subtracted. All of it can leave the preconditioner
#: indefinite where the mask is cut flat.
_EDGE_SHARE = 0.98
#: The preconditioner's torus exceeds the mask's box by the distance of this correlation.
_PRECONDITIONER_WRAP_CORRELATION = 0.4
#: The field may be off by this many tolerances, in posterior standard deviations (rms).
_FIELD_ERROR_TOLERANCES = 3.0


@dataclass(frozen=True)
class Solution:
    """A conditional mean ``field`` (n,), which is K times the ``coefficients`` (n,)."""

    field: Array
    coefficients: Array
    iterations: int
    converged: bool


class Solver:
    """Solves for one problem. The preconditioner is built for noise variances near ``noise``.

    Here and below, ``noise`` has a variance for each image, the fine one first.
    """

    def __init__(self, problem: Problem, torus: Torus, noise: Array) -> None:
        self.problem = problem
        self.torus = torus
        box = problem.field[bounding_box(problem.field)].shape
        margin = problem.kernel.reach(_PRECONDITIONER_WRAP_CORRELATION)
        shape = padded_shape(box, problem.affine, margin)
        self._small_torus = Torus(problem.field, problem.affine, problem.kernel, shape)
        self._observed = problem.observed.astype(np.float32)

        # The coarse block's diagonal has that of W W' over the observed voxels, and that of W K W'
        # over the holes. There, any two voxels are taken to correlate by one half.
        weights = problem.weights
        squared = type(weights)((weights.data**2, weights.indices, weights.indptr), weights.shape)
        self._observed_squared_weights = squared @ self._observed
        in_holes = (weights @ (1 - self._observed)) ** 2 + squared @ (1 - self._observed)
        self._hole_variance = np.float32(problem.kernel.variance / 2) * in_holes
        self.prepare(noise)

    def prepare(self, noise: Array) -> None:
        """Rebuild the preconditioner for other noise variances.

        Its fine block is the mask's part of (K + h I)^-1 on the torus, a high-pass filter. At the
        mask's edge that filter takes missing neighbours for zeros, and lets smooth fields *leak*
        through. Subtracting its excess response to a constant closes the leak, much as a free
        boundary does for a Laplacian, and saves up to two iterations in three.
        """
        torus = self._small_torus
        h = np.float32(noise[0])
        self._fine_noise = h
        self._fine_inverse = 1 / (torus.eigenvalues + h)

        posterior_variance = torus.average(h * torus.eigenvalues * self._fine_inverse)
        counts = self.problem.counts
        allowed_error = counts[0] * posterior_variance * _FIELD_ERROR_TOLERANCES**2
        self._error_weight = counts.sum() / allowed_error

        excess = torus.filter(self._observed, self._fine_inverse) - self._fine_inverse.flat[0]
        self._leak = np.float32(_EDGE_SHARE) * excess * self._observed
        self._coarse_diagonal = (
            self.problem.per_row(noise) + h * self._observed_squared_weights + self._hole_variance
        )

    def _multiply(self, x: Array, h: np.float32, s: Array) -> tuple[Array, Array, Array]:
        """The system times ``x`` (n + m,), the coefficients (n,) of ``x``, and K times those.

        ``h`` is the fine noise variance, and ``s`` (m,) that of each coarse voxel.
        """
        problem = self.problem
        n = len(problem.fine)
        holes = problem.holes
        from_coarse = problem.transposed @ x[n:]
        coefficients = x[:n].copy()
        coefficients[holes] = from_coarse[holes]
        field = self.torus.filter(coefficients, self.torus.eigenvalues)

        # W acts on h (W' x_s - x_h) at the observed voxels, and on the field in the holes.
        to_coarse = np.subtract(from_coarse, coefficients, out=from_coarse)
        to_coarse *= h
        to_coarse[holes] = field[holes]
        product = np.empty_like(x)
        np.subtract(field, to_coarse, out=product[:n])
        np.add(problem.weights @ to_coarse, s * x[n:], out=product[n:])
        return product, coefficients, field

    def _precondition(self, residual: Array, correct_edge: bool) -> tuple[Array, float]:
        """The preconditioned residual, and its squared norm without the edge correction.

        Only that norm is certain to be positive, so it decides convergence. With little noise a
        small residual can still be a large error beside the posterior's narrow spread, so the
        norm is raised to the error that the stationary filter predicts for the field.
        """
        n = len(self.problem.fine)
        result = np.empty_like(residual)
        result[:n] = self._small_torus.filter(residual[:n], self._fine_inverse)
        result[self.problem.holes] = 0
        np.divide(residual[n:], self._coarse_diagonal, out=result[n:])
        field_error = residual[:n] - self._fine_noise * result[:n]
        norm = max(float(residual @ result), float(field_error @ field_error) * self._error_weight)
        if correct_edge:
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
        coefficients = np.zeros_like(fine)
        target_norm = tolerance**2 * self.problem.counts.sum()
        iterations = 0
        for correct_edge, max_iterations in ((True, EDGE_ITERATIONS), (False, MAX_ITERATIONS)):
            direction, norm = self._precondition(residual, correct_edge)
            # This is positive, unless the preconditioner is indefinite.
            rho = float(residual @ direction)
            while norm > target_norm and rho > 0 and iterations < max_iterations:
                product, direction_coefficients, direction_field = self._multiply(direction, h, s)
                step = np.float32(rho / float(direction @ product))
                field += step * direction_field
                coefficients += step * direction_coefficients
                residual -= step * product
                preconditioned, norm = self._precondition(residual, correct_edge)
                previous_rho = rho
                rho = float(residual @ preconditioned)
                direction *= np.float32(rho / previous_rho)
                direction += preconditioned
                iterations += 1
            if norm <= target_norm:
                break
        return Solution(field, coefficients, iterations, bool(norm <= target_norm))
