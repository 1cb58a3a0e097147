"""The paper's four models, each fitted with either sampler.

The field mu has the prior N(0, K) (the paper's equation 3). The fine image y_h and a coarse image
y_s each have white noise of a variance of their own (equation 1), and W krigs the coarse voxels
from the fine ones (equation 7):

    y_h = mu + noise,    y_s = W mu + noise.

That is the *dual* model. The three others are those that the paper compares it with (section 3):

    high    fits y_h alone
    naive   fits (y_h + W' y_s) / 2 as if it were y_h
    std     fits y_s alone, on its own grid, and krigs the result to the fine one
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.grids import Array, Volume, apply_affine, voxel_edges
from ..notices import Code, Notice
from ..options.stages import ChainOptions
from .algebra.kriging import kriging_weights
from .algebra.problem import Coarse, Problem, make_problem
from .algebra.torus import Torus, embed
from .covariance.kernels import Kernel
from .samplers import hmc, pathwise
from .samplers.chains import Posterior, Runtime

#: Each sampler's function, by the value of --sampler.
SAMPLERS = {"pathwise": pathwise.sample, "hmc": hmc.sample}
#: The pathwise draws of the std model. Kriged draws have no control variate, so it needs many.
_KRIGED_DRAWS = 500
#: The user is warned if the embedding changes the prior variance by more than this share.
_WARNED_CLIPPED_SHARE = 0.01
#: Under this prior variance, the share that is allowed grows in inverse proportion.
_SMALL_PRIOR_VARIANCE = 0.1


@dataclass(frozen=True)
class Images:
    """The data of a fit: the ``fine`` image, which averages ``runs`` runs, and the ``coarse`` ones.

    ``field`` is the mask, on the fine grid, of the voxels to estimate. It may hold voxels that the
    fine image lacks.
    """

    fine: Volume
    field: Array
    coarse: Sequence[Coarse] = ()
    runs: int = 1

    def problem(self, model: str, kernel: Kernel) -> Problem:
        """The problem of the dual, high or naive model."""
        fine = self._naive_average() if model == "naive" else self.fine
        coarse = self.coarse if model == "dual" else ()
        return make_problem(fine, kernel, coarse, self.field, self.runs)

    def _naive_average(self) -> Volume:
        """The mean of all images on the fine grid.

        As in the paper, W transposed spreads the coarse data, although its rows do not sum to one.
        """
        spread = sum(image.weights.T @ image.values for image in self.coarse)
        total = self.fine.data[self.field] + spread
        observed = self.fine.mask[self.field]
        return self.fine.filled(total[observed] / (1 + len(self.coarse)))


def _embedding_notices(torus: Torus, kernel: Kernel) -> list[Notice]:
    """A warning if clipping the negative eigenvalues changed the prior variance much."""
    allowed = _WARNED_CLIPPED_SHARE * max(1, _SMALL_PRIOR_VARIANCE / kernel.variance)
    if torus.clipped_share > allowed:
        message = (
            f"The kernel (FWHM {kernel.fwhm:.3g} mm) is too wide for this image: "
            f"clipping its embedding changed the prior variance by {torus.clipped_share:.1%}; "
            "give a narrower one with --covariance."
        )
        return [Notice(Code.KERNEL_TOO_WIDE, message)]
    return []


def fit_problem(problem: Problem, sampler: str, settings: ChainOptions, run: Runtime) -> Posterior:
    """Embed a problem's prior in a torus, and sample its posterior."""
    torus = embed(problem.field, problem.affine, problem.kernel)
    posterior = SAMPLERS[sampler](problem, torus, settings, run)
    notices = [*posterior.notices, *_embedding_notices(torus, problem.kernel)]
    return replace(posterior, notices=notices)


def fit_standard(
    standard: Volume,
    field: Array,
    affine: Array,
    kernel: Kernel,
    radius: float,
    sampler: str,
    settings: ChainOptions,
    run: Runtime,
) -> Posterior:
    """Fit the image ``standard`` alone, and krige its posterior to the mask ``field``.

    ``affine`` is the field's grid. Kriging uses the voxels within ``radius`` mm, or within two
    standard voxels if that is more. A voxel that has none keeps the prior.
    """
    points = apply_affine(affine, np.argwhere(field))
    radius = max(radius, 2 * voxel_edges(standard.affine).max())
    weights = kriging_weights(
        standard.mask, standard.affine, points, kernel, radius, workers=run.workers
    )
    sums = np.zeros(len(points))
    squares = np.zeros(len(points))

    def krige(draw: Array, noise: Array) -> None:
        kriged = weights @ draw
        sums[:] += kriged
        squares[:] += np.square(kriged, dtype=float)
        if run.sink:
            run.sink(kriged, noise)

    if sampler == "pathwise":
        settings = replace(settings, nsave=settings.nsave or _KRIGED_DRAWS)
    coarse_fit = fit_problem(
        make_problem(standard, kernel), sampler, settings, replace(run, sink=krige)
    )

    draws = coarse_fit.diagnostics.draws
    variance = (squares - sums**2 / draws) / (draws - 1)
    variance = np.where(variance > 0, variance, kernel.variance).astype(np.float32)
    coarse_sd = np.sqrt(coarse_fit.variance)
    scores = [
        (weights @ (coarse_sd * row) / np.sqrt(variance)).astype(np.float16)
        for row in coarse_fit.scores
    ]
    diagnostics = coarse_fit.diagnostics
    if sampler == "pathwise":
        # This is the relative error of a plain standard deviation of independent normal draws.
        error = (2 * draws - 2) ** -0.5
        diagnostics = replace(diagnostics, sd_relative_error=error, sd_relative_error_at_edge=None)
    return replace(
        coarse_fit,
        mean=weights @ coarse_fit.mean,
        variance=variance,
        scores=np.array(scores),
        diagnostics=diagnostics,
        rhat=None,
        ess=None,
    )
