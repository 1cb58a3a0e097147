"""Each stage on its own, beside the least that its transforms or memory traffic would take."""

import shutil
import subprocess
import sys

import numpy as np

from dualres_bids.model.algebra.solver import Solver
from dualres_bids.model.algebra.torus import embed
from dualres_bids.options.commands import FitOptions
from dualres_bids.records.fit import Fit
from dualres_bids.records.store import load
from dualres_bids.steps.covariance import estimate_covariance
from dualres_bids.steps.findings import derive_findings
from dualres_bids.steps.locate import locate_anatomy
from dualres_bids.steps.prepare import Source, prepare_images
from dualres_bids.steps.sample import sample_posterior
from dualres_bids.steps.site import Surroundings
from dualres_bids.steps.threshold import threshold_fit
from dualres_bids.steps.weights import build_weights, load_inputs
from dualres_bids.workers import SERIAL

from .timing import seconds


def time_stages(highres, stdres, folder):
    """Seconds of each stage on two threads, and the problem that they built."""
    data, kernel, weights, context = (
        folder / name for name in ("d.npz", "k.json", "w.npz", "c.npz")
    )
    fit, options = folder / "fit.npz", FitOptions(method="paper")

    def conclude():
        locate_anatomy(data, context, Surroundings())
        files = threshold_fit(fit, folder, options)
        derive_findings(fit, context, files["decision"], files["rule"], folder, options, threads=2)

    start = [shutil.which("dualres", path=sys.prefix + "/bin"), "--version"]
    tasks = {
        "start and imports": lambda: subprocess.run(start, capture_output=True, check=True),
        "reading and guards": lambda: prepare_images(
            [Source(highres), Source(stdres)], data, options, threads=2
        ),
        "covariance": lambda: estimate_covariance(data, kernel, options.for_covariance()),
        "weights": lambda: build_weights(data, kernel, weights, options, threads=2),
        "sampling": lambda: sample_posterior(data, kernel, weights, folder, options, threads=2),
        "decision and derivatives": conclude,
    }
    times = {name: seconds(task, 3) for name, task in tasks.items()}
    inputs = load_inputs(data, kernel, weights)
    return (
        times,
        inputs.images(SERIAL).problem("dual", inputs.covariance.function),
        load(fit, Fit).summary,
    )


def lower_limits(problem, summary, pair):
    """Seconds that each stage's unavoidable work takes on two cores, and what that work is."""
    torus = embed(problem.field, problem.affine, problem.kernel)
    tight = Solver(problem, torus, np.array(summary.noise_variance))._small_torus
    weights = problem.weights
    block = np.ones(2**25, np.float32)
    bandwidth = block.nbytes / seconds(block.max, 7)
    square = np.ones((600, 600))
    flops = 2 * 600**3 / seconds(lambda: square @ square, 7)
    draws, steps = summary.diagnostics.draws, summary.diagnostics.solver_iterations
    per_voxel = pair / (112 * 108 * 80)
    transforms = draws * ((steps + 2) * torus.size + (steps + 1) * tight.size) * per_voxel
    products = draws * (2 * steps + 4) * 8 * weights.nnz / bandwidth
    rows = weights.shape[0]
    return {
        "covariance": (2.5 * 2 * 80 * 75 * 64 * per_voxel, "five float64 FFTs, one core"),
        "weights": (rows * 2 * 2 * 180**2 / flops / 2, "two dense products a row, at BLAS speed"),
        "sampling": (
            (transforms + products) / 2,
            f"the draws' FFTs ({transforms / 2:.1f} s) and passes over W ({products / 2:.1f} s "
            f"at {bandwidth / 1e9:.0f} GB/s)",
        ),
    }
