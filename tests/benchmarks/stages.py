"""Each stage on its own, beside the least that its transforms or memory traffic would take."""

import shutil
import subprocess
import sys

import numpy as np

from dualres_bids.images.apply_transforms import RunMap
from dualres_bids.model.adaptive.system import System
from dualres_bids.model.algebra.solver import Solver
from dualres_bids.model.algebra.torus import embed
from dualres_bids.options.commands import FitOptions
from dualres_bids.records.fit import Fit
from dualres_bids.records.store import load
from dualres_bids.stages import run_stages, stages_for
from dualres_bids.steps.fit.weights import load_inputs
from dualres_bids.workers import SERIAL

from .timing import seconds

YARDSTICK_VOXELS = 112 * 108 * 80


def time_stages(highres, stdres, folder, method):
    """Seconds of each stage on two threads, and all their results."""
    values = FitOptions(method=method, report=False).for_stages()
    values |= {"sources": [RunMap(highres), RunMap(stdres)], "threads": 2}
    start = [shutil.which("dualres", path=sys.prefix + "/bin"), "--version"]
    times = {"start and imports": seconds(lambda: subprocess.run(start, capture_output=True), 3)}
    results = {}
    for stage in stages_for(values):
        earlier = dict(results)

        def run(stage=stage, earlier=earlier):
            results.update(run_stages([stage], values, earlier, folder, lambda notices: None))

        times[stage.name] = seconds(run, 3)
    return times, results


def _inputs(results):
    return load_inputs(*(results[name] for name in ("data", "covariance", "weights")))


def paper_limits(results, pair):
    """Seconds that each stage's unavoidable work takes on two cores, and what that work is."""
    inputs, summary = _inputs(results), load(results["fit"], Fit).summary
    problem = inputs.images(SERIAL).problem("dual", inputs.covariance.function)
    torus = embed(problem.field, problem.affine, problem.kernel)
    tight = Solver(problem, torus, np.array(summary.noise_variance))._small_torus
    weights = problem.weights
    block = np.ones(2**25, np.float32)
    bandwidth = block.nbytes / seconds(block.max, 7)
    square = np.ones((600, 600))
    flops = 2 * 600**3 / seconds(lambda: square @ square, 7)
    draws, steps = summary.diagnostics.draws, summary.diagnostics.solver_iterations
    per_voxel = pair / YARDSTICK_VOXELS
    transforms = draws * ((steps + 2) * torus.size + (steps + 1) * tight.size) * per_voxel
    products = draws * (2 * steps + 4) * 8 * weights.nnz / bandwidth
    rows = weights.shape[0]
    return {
        "covariance": (2.5 * 2 * 80 * 75 * 64 * per_voxel, "five float64 FFTs, one core"),
        "weights": (rows * 2 * 2 * 180**2 / flops / 2, "two dense products a row, at BLAS speed"),
        "sample": (
            (transforms + products) / 2,
            f"the draws' FFTs ({transforms / 2:.1f} s) and passes over W ({products / 2:.1f} s "
            f"at {bandwidth / 1e9:.0f} GB/s)",
        ),
    }


def adaptive_limits(results, pair):
    """The same for the adaptive method."""
    inputs, diagnostics = _inputs(results), load(results["fit"], Fit).summary.diagnostics
    system = System(inputs.data.scans(inputs.averaging()), inputs.covariance.adaptive.parameters)
    sizes = [system._fourier.size + i.fourier.size + i.small.size for i in system._images]
    solves = diagnostics.draws + len(sizes) + 1
    per_voxel = pair / YARDSTICK_VOXELS
    return {
        "covariance": (
            7 * sum(image.fourier.size for image in system._images) * per_voxel / 2,
            "seven transforms of each image, one core",
        ),
        "sample": (
            solves * (diagnostics.solver_iterations + 1) * sum(sizes) * per_voxel / 2,
            f"the FFTs of {solves} solves of {diagnostics.solver_iterations:.0f} iterations",
        ),
    }
