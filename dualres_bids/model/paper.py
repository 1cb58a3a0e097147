"""The paper's four models, each fitted with either sampler."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.grids import Array, Volume, apply_affine, voxel_edges
from ..notices import Code, Notice
from ..options.stages import ChainOptions
from .algebra.kriging import kriging_weights
from .algebra.problem import Coarse, Problem, make_problem
from .algebra.torus import embed
from .covariance.kernels import Kernel
from .samplers import hmc, pathwise
from .samplers.chains import Posterior, Runtime

SAMPLERS = {"pathwise": pathwise.sample, "hmc": hmc.sample}
#: Kriged draws have no control variate, so the std model takes more of them.
KRIGED_DRAWS = 500
_CLIPPED_WARNING = 0.01


@dataclass(frozen=True)
class Images:
    """The fine image (an average of ``runs``), the field's voxels on its grid, and the others."""

    fine: Volume
    field: Array
    coarse: Sequence[Coarse] = ()
    runs: int = 1

    def problem(self, model: str, kernel: Kernel) -> Problem:
        """The problem of the dual, high or naive model."""
        fine = self.fine
        if model == "naive":
            # The paper spreads the coarse data with W transposed, whose rows do not sum to one.
            total = fine.data[self.field] + sum(c.weights.T @ c.values for c in self.coarse)
            fine = fine.filled(total[fine.mask[self.field]] / (1 + len(self.coarse)))
        coarse = self.coarse if model == "dual" else ()
        return make_problem(fine, kernel, coarse, self.field, self.runs)


def fit_problem(problem: Problem, sampler: str, settings: ChainOptions, run: Runtime) -> Posterior:
    """Embed a problem and sample it."""
    torus = embed(problem.field, problem.affine, problem.kernel)
    posterior = SAMPLERS[sampler](problem, torus, settings, run)
    notices = list(posterior.notices)
    if torus.clipped_share > _CLIPPED_WARNING * max(1, 0.1 / problem.kernel.variance):
        message = (
            f"The kernel (FWHM {problem.kernel.fwhm:.3g} mm) is too wide for this image: "
            f"clipping its embedding changed the prior variance by {torus.clipped_share:.1%}; "
            "give a narrower one with --covariance."
        )
        notices.append(Notice(Code.KERNEL_TOO_WIDE, message))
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
    """Fit ``standard`` alone, and krige its posterior to the voxels of ``field``.

    Voxels with no standard voxel in reach keep the prior.
    """
    points = apply_affine(affine, np.argwhere(field))
    radius = max(radius, 2 * voxel_edges(standard.affine).max())
    weights = kriging_weights(
        standard.mask, standard.affine, points, kernel, radius, workers=run.workers
    )
    sums = np.zeros((2, len(points)))

    def krige(draw: Array, noise: Array) -> None:
        kriged = weights @ draw
        sums[0] += kriged
        sums[1] += np.square(kriged, dtype=float)
        if run.sink:
            run.sink(kriged, noise)

    if sampler == "pathwise":
        settings = replace(settings, nsave=settings.nsave or KRIGED_DRAWS)
    source = fit_problem(
        make_problem(standard, kernel), sampler, settings, replace(run, sink=krige)
    )
    draws = source.diagnostics.draws
    variance = (sums[1] - sums[0] ** 2 / draws) / (draws - 1)
    variance = np.where(variance > 0, variance, kernel.variance).astype(np.float32)
    sd = np.sqrt(source.variance)
    scores = [
        (weights @ (sd * row) / np.sqrt(variance)).astype(np.float16) for row in source.scores
    ]
    diagnostics = source.diagnostics
    if sampler == "pathwise":
        error = (2 * draws - 2) ** -0.5
        diagnostics = replace(diagnostics, sd_relative_error=error, sd_relative_error_at_edge=None)
    return replace(
        source,
        mean=weights @ source.mean,
        variance=variance,
        scores=np.array(scores),
        diagnostics=diagnostics,
        rhat=None,
        ess=None,
    )
