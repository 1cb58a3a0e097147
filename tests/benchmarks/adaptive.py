"""The adaptive method, also on smoothed maps."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import nibabel as nib
import numpy as np

from dualres_bids.geometry.resampling import FWHM_PER_SIGMA, smooth
from dualres_bids.images.statmaps import read_zmap
from dualres_bids.model.adaptive.parameters import estimate_parameters
from dualres_bids.model.adaptive.posterior import adapted_system
from dualres_bids.model.adaptive.prior import shared_parts
from dualres_bids.robust import robust_spread
from dualres_bids.steps.fit.weights import averaging_matrices

from .accuracy import check_voxels
from .common import PLAIN, QUICK, Benchmark, rms
from .stages import adaptive_limits, time_stages


def write_smoothed(path, fwhm, folder):
    """The map smoothed, with the spread that it had: z is relative to the smoothed noise."""
    volume = read_zmap(path).volume
    z = smooth(volume, fwhm / FWHM_PER_SIGMA)[volume.mask]
    z *= robust_spread(volume.values) / robust_spread(z)
    image = nib.Nifti1Image(volume.filled(z).data, volume.affine)
    nib.save(image, folder / f"smooth-{path.name}")
    return folder / f"smooth-{path.name}"


def exact_sd(fit, voxels):
    """One tight solve a voxel. The test suite holds that solver to dense algebra."""
    scans = fit.data.scans(averaging_matrices(fit.data))
    parameters, points = estimate_parameters(scans), fit.field.points
    system, strength = adapted_system(scans, parameters)

    def one(voxel):
        distance = np.linalg.norm(points - points[voxel], axis=1)
        column = np.sqrt(strength * strength[voxel]) * (shared_parts(distance) @ parameters.shares)
        seen = [g * s.weights @ column for g, s in zip(parameters.gains, scans.images, strict=True)]
        scale = 1 / rms(np.concatenate(seen))
        solved = system.solve([(scale * part).astype(np.float32) for part in seen], 3e-3)
        return np.sqrt(column[voxel] - solved.field[voxel] / scale)

    with ThreadPoolExecutor(2) as pool:
        return np.array(list(pool.map(one, voxels)))


class Adaptive(Benchmark):
    method, section = "adaptive", "The adaptive method"

    def measure(self):
        name = "Default fit, in peer iterations"
        self.check_time(name, lambda: self.in_iterations(self.plain), "≤", 2.5)
        self.timed("the same on one thread", self.fit("one", "--no-report", "--threads", 1))
        self.timed("BIDS-App, with the report", app := self.app())
        self.guard_memory("Peak memory, MB", max(self.usage(PLAIN).megabytes, app.megabytes), 1000)
        for fwhm in (5, 8):
            images = [write_smoothed(path, fwhm, self.folder) for path in self.images]
            run = partial(self.fit, "smooth", *QUICK, images=images)
            ratio = partial(self.over_plain, f"smoothed by {fwhm} mm", run)
            self.guard_time(f"Time on maps smoothed by {fwhm} mm, ratio", ratio, "≤", 3)
        self.check_large(15)
        self.stages, results = time_stages(*self.images, self.folder, self.method)
        self.limits = adaptive_limits(results, self.yardstick.sample())
        fit = self.stored("seed0")
        voxels = check_voxels(fit.field.mask)
        voxels = np.r_[voxels, np.argsort(-np.abs(fit.mean))[:1000:40]]
        errors = 100 * (fit.field.sd[voxels] / exact_sd(fit, voxels) - 1)
        self.check("SD against 100 exact solves, % rms", rms(errors[:100]), "≤", 3)
        self.check("The 25 of them on the edge, % rms", rms(errors[:25]), "≤", 3)
        self.check("25 more in the strongest response, % rms", rms(errors[100:]), "≤", 3)
        self.check_dice()
