"""The paper's model, with both samplers."""

import statistics
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .accuracy import Exact, check_voxels
from .common import Benchmark, print_table, rms, typical
from .stages import lower_limits, time_stages
from .timing import command

ROUNDS = 9


class Paper(Benchmark):
    method = "paper"

    def side_by_side(self, seed):
        """Seconds of two one-thread fits at once, which shows what a second core is worth here."""
        line = ["fit", "--highres", self.images[0], "--stdres", self.images[1], "--no-report"]
        line += ["--method", "paper", "--threads", 1, "--seed", seed, "-o"]
        with ThreadPoolExecutor(2) as pool:
            usages = pool.map(lambda name: command("dualres", *line, self.folder / name), "ab")
            return statistics.mean(usage.seconds for usage in usages)

    def measure(self):
        two, one, full, app, self.machine = [], [], [], [], []
        for seed in range(ROUNDS):
            two.append(self.fit(f"seed{seed}", "--no-report", "--threads", 2, "--seed", seed))
            one.append(self.fit("one", "--no-report", "--threads", 1, "--seed", seed))
            if seed < 3:
                self.machine.append(2 * one[-1].seconds / self.side_by_side(seed))
                full.append(self.fit("full", "--threads", 2))
                app.append(self.app())
        self.speedups = [a.seconds / b.seconds for a, b in zip(one, two, strict=True)]
        self.runs = {
            "default fit, no report": typical(two),
            "the same on one thread": typical(one),
            "with the report": typical(full),
            "BIDS-App, with the report": typical(app),
            "HMC, no report": self.fit("hmc", "--no-report", "--threads", 2, "--sampler", "hmc"),
        }
        self.runs["ten times the voxels"] = self.large()
        self.stages, problem, summary = time_stages(*self.images, self.folder)
        self.yardstick.sample()
        self.limits = lower_limits(problem, summary, self.yardstick.pair)

    def judge_speed(self):
        two, one, full, app, hmc, large = self.runs.values()
        diagnostics = self.stored("hmc").summary.diagnostics
        iteration = self.iteration
        peer = self.peer or {"covariance": iteration * 10 / 13.6, "weights": iteration * 47 / 13.6}
        self.check("Default fit, in peer iterations", two.seconds / iteration, "≤", 1.5)
        rate = diagnostics.median_ess * iteration / hmc.seconds
        self.check("HMC effective draws a peer iteration, warm-up included", rate, "≥", 25)
        self.check("HMC defaults, in peer iterations", hmc.seconds / iteration, "≤", 45)
        self.check("HMC largest R-hat", diagnostics.max_rhat, "≤", 1.05)
        for stage in ("covariance", "weights"):
            self.check(
                f"Speed of the {stage} over the peer's", peer[stage] / self.stages[stage], "≥", 10
            )
        peak = max(usage.megabytes for usage in (two, full, app, hmc))
        self.check("Peak memory of any of these, MB", peak, "≤", 1000)
        self.check("Two cores over one", statistics.median(self.speedups), "≥", 1.7)
        self.check("Cores used with `--threads 1`", round(one.cpu_seconds / one.seconds, 2), "≤", 1)
        self.check("Time at ten times the voxels, ratio", large.seconds / two.seconds, "≤", 15)
        self.check(
            "Memory at ten times the voxels, ratio", large.megabytes / two.megabytes, "≤", 11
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

    def judge(self):
        self.judge_speed()
        self.judge_accuracy()

    def report(self):
        super().report()
        print(f"Two cores over one: from {min(self.speedups):.2f} to {max(self.speedups):.2f}.")
        print(f"Two separate processes over one: {statistics.median(self.machine):.2f}.")
        two = self.runs["default fit, no report"]
        print(f"Cores kept busy by the default fit: {two.cpu_seconds / two.seconds:.2f}.\n")
        rows = []
        for name, spent in self.stages.items():
            limit, reason = self.limits.get(name, (None, ""))
            rows.append((name, f"{spent:.2f}", f"{spent / limit:.1f}" if limit else "", reason))
        print_table(("stage", "seconds", "times its limit", "the limit"), rows)
