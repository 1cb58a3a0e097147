"""The adaptive method, also on smoothed maps."""

from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np

from dualres_bids.geometry.resampling import FWHM_PER_SIGMA, smooth
from dualres_bids.images.statmaps import read_zmap
from dualres_bids.model.adaptive.parameters import estimate_parameters
from dualres_bids.model.adaptive.posterior import adapted_system
from dualres_bids.model.adaptive.prior import shared_parts
from dualres_bids.model.robust import robust_spread
from dualres_bids.steps.weights import averaging_matrices

from .accuracy import check_voxels
from .common import Benchmark, rms, typical

ROUNDS = 3
QUICK = "--no-report", "--threads", 2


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
    method = "adaptive"

    def measure(self):
        plain = [self.fit(f"seed{seed}", *QUICK, "--seed", seed) for seed in range(ROUNDS)]
        self.runs["default fit, no report"] = typical(plain)
        self.runs["the same on one thread"] = self.fit("one", "--no-report", "--threads", 1)
        self.runs["BIDS-App, with the report"] = self.app()
        for fwhm in (5, 8):
            images = [write_smoothed(path, fwhm, self.folder) for path in self.images]
            self.runs[f"smoothed by {fwhm} mm"] = self.fit("smooth", *QUICK, images=images)
        self.runs["ten times the voxels"] = self.large()

    def judge(self):
        plain, _, app, *smoothed, large = self.runs.values()
        self.check("Default fit, in peer iterations", plain.seconds / self.iteration, "≤", 5)
        self.check("Peak memory, MB", max(plain.megabytes, app.megabytes), "≤", 1000)
        slowest = max(usage.seconds for usage in smoothed)
        self.check("Time on smoothed maps, ratio", slowest / plain.seconds, "≤", 3)
        self.check("Time at ten times the voxels, ratio", large.seconds / plain.seconds, "≤", 15)
        fit = self.stored("seed0")
        voxels = check_voxels(fit.field.mask)
        voxels = np.r_[voxels, np.argsort(-np.abs(fit.mean))[:1000:40]]
        errors = 100 * (fit.field.sd[voxels] / exact_sd(fit, voxels) - 1)
        self.check("SD against 100 exact solves, % rms", rms(errors[:100]), "≤", 3)
        self.check("The 25 of them on the edge, % rms", rms(errors[:25]), "≤", 3)
        self.check("25 more in the strongest response, % rms", rms(errors[100:]), "≤", 3)
        self.check_dice()
