"""The paper's model, with both samplers."""

import statistics
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .accuracy import Exact, check_voxels
from .common import LARGE, PLAIN, QUICK, Benchmark, rms
from .stages import paper_limits, time_stages
from .timing import command

ONE, HMC = "the same on one thread", "HMC, no report"


class Paper(Benchmark):
    method, section = "paper", "The paper's method"

    def side_by_side(self, seed):
        """Seconds of two one-thread fits at once, which shows what a second core is worth here."""
        line = ["fit", "--highres", self.images[0], "--stdres", self.images[1], "--no-report"]
        line += ["--method", "paper", "--threads", 1, "--seed", seed, "-o"]
        with ThreadPoolExecutor(2) as pool:
            usages = pool.map(lambda name: command("dualres", *line, self.folder / name), "ab")
            return statistics.mean(usage.seconds for usage in usages)

    def two_over_one(self):
        one = self.timed(ONE, self.fit("one", "--no-report", "--threads", 1))
        return one / self.plain()

    def hmc(self):
        return self.timed(HMC, self.fit("hmc", *QUICK, "--sampler", "hmc"))

    def measure(self):
        name = "Default fit, in peer iterations"
        self.check_time(name, lambda: self.in_iterations(self.plain), "≤", 1.5)
        self.guard_time("Two cores over one", self.two_over_one, "≥")
        self.machine = 2 * self.usage(ONE).seconds / self.side_by_side(0)
        hmc = []

        def iterations():
            hmc.append(self.in_iterations(self.hmc))
            return hmc[-1]

        self.check_time("HMC defaults, in peer iterations", iterations, "≤", 45)
        diagnostics, known = self.stored("hmc").summary.diagnostics, hmc[::-1]
        self.check_time(
            "HMC effective draws a peer iteration, warm-up included",
            lambda: diagnostics.median_ess / (known.pop() if known else iterations()),
            "≥",
            25,
        )
        self.check("HMC largest R-hat", diagnostics.max_rhat, "≤", 1.05)
        self.check_large()
        self.judge_the_rest()
        self.stages, results = time_stages(*self.images, self.folder, self.method)
        self.limits = paper_limits(results, pair := self.yardstick.sample())
        iteration = self._iteration(pair)
        peer = self.peer or {"covariance": iteration * 10 / 13.6, "weights": iteration * 47 / 13.6}
        for stage in ("covariance", "weights"):
            name = f"Speed of the {stage} over the peer's"
            self.check(name, peer[stage] / self.stages[stage], "≥", 10)
        self.judge_accuracy()

    def judge_the_rest(self):
        self.timed("with the report", full := self.fit("full", "--threads", 2))
        self.timed("BIDS-App, with the report", app := self.app())
        two, one, hmc, large = map(self.usage, (PLAIN, ONE, HMC, LARGE))
        peak = max(usage.megabytes for usage in (two, full, app, hmc))
        self.guard_memory("Peak memory of any of these, MB", peak, 1000)
        self.check("Cores used with `--threads 1`", round(one.cpu_seconds / one.seconds, 2), "≤", 1)
        self.guard_memory(
            "Memory at ten times the voxels, ratio", large.megabytes / two.megabytes, 11
        )
        self.check("Seconds that the BIDS-App adds", app.seconds - full.seconds, "≤", 20)
        self.check("Seconds that the report adds", full.seconds - two.seconds, "≤", 15)
        size = (self.folder / "full_report.html").stat().st_size / 1e6
        self.check("Size of the report, MB", size, "≤", 10)

    def judge_accuracy(self):
        fit, hmc = self.stored("seed0"), self.stored("hmc")
        exact = Exact(fit, fit.summary.covariance.function)
        self.check(
            "Mean against the exact solve, rms", rms(fit.field.mean - exact.mean()), "≤", 0.005
        )
        voxels = check_voxels(fit.field.mask)
        with ThreadPoolExecutor(2) as pool:
            errors = fit.field.sd[voxels] / np.array(list(pool.map(exact.sd, voxels))) - 1
        self.check("SD against 100 exact solves, % rms", 100 * rms(errors), "≤", 2.5)
        self.check("The 25 of them on the edge, % rms", 100 * rms(errors[:25]), "≤", 2.5)
        self.check_dice()
        own = hmc.summary.diagnostics
        gap = rms(hmc.field.mean - fit.field.mean) / own.mean_error
        self.check("HMC less pathwise mean, in HMC's Monte Carlo errors", gap, "≤", 1.2)
        both = np.hypot(own.sd_relative_error, fit.summary.diagnostics.sd_relative_error)
        self.check("The same for the SD", rms(hmc.field.sd / fit.field.sd - 1) / both, "≤", 1.2)

    def report(self):
        super().report()
        two = self.usage(PLAIN)
        print(f"Two separate processes over one: {self.machine:.2f}.")
        print(f"Cores kept busy by the default fit: {two.cpu_seconds / two.seconds:.2f}.\n")
