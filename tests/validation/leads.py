"""Two other readings of the paper's 2D study, to see which of our differences they explain."""

import itertools

import numpy as np

from dualres_bids.model.algebra.problem import Coarse
from dualres_bids.model.paper import Images, fit_problem, fit_standard
from dualres_bids.model.samplers.chains import Runtime
from dualres_bids.options.stages import ChainOptions
from dualres_bids.reports.fit.studies import markdown
from dualres_bids.simulation import plane
from dualres_bids.simulation.fields import draw_field

from .fits import in_parallel

REPLICATES, RATIO = 30, 2
#: The activation's mean in the caption of the paper's figure. Its text gives a lower one.
CAPTIONS_MEAN = 2.0
MODELS = ("Dual", "High", "Naive", "Std", "Std, spread by Wᵀ")


def _replicate(job):
    """Each model's MSE and false negatives (%), with the voxels ranked by the posterior mean."""
    kernel_name, snr, scale, number = job
    parts, rng = plane.design(kernel_name), np.random.default_rng(number)
    kernel, mask, active = parts.kernel, parts.fine.mask, parts.signal > 0
    truth = scale * parts.signal + draw_field(rng, parts.torus)
    fine = parts.fine.filled(plane.with_noise(truth, snr, rng))
    standard = parts.standard.filled(plane.with_noise(parts.weights @ truth, snr * RATIO, rng))
    sampling = "pathwise", ChainOptions(seed=number, nsave=16), Runtime()

    both = Images(fine, mask, [Coarse(standard.values, parts.weights)])
    problems = [both.problem(model, kernel) for model in ("dual", "high", "naive")]
    means = [fit_problem(problem, *sampling).mean for problem in problems]
    means.append(
        fit_standard(standard, mask, fine.affine, kernel, kernel.reach(0.05), *sampling).mean
    )
    alone = fit_problem(Images(standard, standard.mask).problem("high", kernel), *sampling)
    means.append(parts.weights.T @ alone.mean)

    def scores(mean):
        marked = np.argsort(-np.abs(mean))[: plane.ACTIVE_VOXELS]
        return np.square(mean - truth).mean(), 100 * (1 - active[marked].mean())

    return list(map(scores, means))


def leads():
    signal = plane.design("Exponential").signal
    ours = signal[signal > 0].mean()
    rows = []
    for kernel, snr in itertools.product(plane.KERNELS, plane.SNRS):
        setting = {"kernel": kernel, "SNR": str(snr)}
        for mean in (ours, CAPTIONS_MEAN):
            jobs = [(kernel, snr, mean / ours, number) for number in range(REPLICATES)]
            found = np.mean(in_parallel(_replicate, jobs), axis=0)
            cells = (f"{mse:.2f} / {missed:.0f}" for mse, missed in found)
            rows.append(
                setting | {"activation": f"mean {mean:.2f}"} | dict(zip(MODELS, cells, strict=True))
            )
        papers = [f"{mse:.2f} / {missed:.0f}" for mse, missed in plane.PAPER[kernel, RATIO, snr]]
        cells = dict(zip(MODELS, [*papers, papers[-1]], strict=True))
        rows.append(setting | {"activation": "the paper's figures"} | cells)
    return markdown(rows)
