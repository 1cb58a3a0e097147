"""Speed, memory and accuracy on patient 1, as ratios within one run. Prints Markdown."""

import argparse
import os
import shutil
import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from dualres_bids.records.fit import Fit
from dualres_bids.records.store import load

from .accuracy import Exact, check_voxels
from .large import write_large
from .stages import lower_limits, time_stages
from .timing import PAIRS_PER_ITERATION, Usage, Yardstick, command, time_peer

ROUNDS = 9


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def typical(usages):
    fields = zip(*((u.seconds, u.cpu_seconds, u.megabytes) for u in usages), strict=True)
    wall, cpu, memory = fields
    return Usage(statistics.median(wall), statistics.median(cpu), max(memory))


class Benchmark:
    def __init__(self, images, folder, peer):
        self.images, self.folder = images, folder
        self.yardstick, self.rows = Yardstick(), []
        self.peer = time_peer(peer, *images, folder) if peer else None

    def fit(self, name, *options, images=None):
        self.yardstick.sample()
        high, std = images or self.images
        output = self.folder / name
        return command("dualres", "fit", "--highres", high, "--stdres", std, "-o", output, *options)

    def stored(self, name):
        return load(self.folder / f"{name}_fit.npz", Fit)

    def check(self, name, value, relation, target):
        met = value <= target if relation == "≤" else value >= target
        self.rows.append((name, f"{value:.3g}", f"{relation} {target:g}", "yes" if met else "NO"))

    def app(self):
        func = self.folder / "maps" / "sub-01" / "func"
        func.mkdir(parents=True, exist_ok=True)
        for label, image in zip("ab", self.images, strict=True):
            shutil.copy(image, func / f"sub-01_task-t_acq-{label}_contrast-c_stat-z_statmap.nii.gz")
        folders = func.parents[1], self.folder / "out"
        return command("dualres-bids", *folders, "participant", "--nprocs", 2)

    def side_by_side(self, seed):
        """Seconds of two one-thread fits at once, which shows what a second core is worth here."""
        line = ["fit", "--highres", self.images[0], "--stdres", self.images[1], "--no-report"]
        line += ["--threads", 1, "--seed", seed, "-o"]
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
        large = write_large(*self.images, self.folder)
        self.runs["ten times the voxels"] = self.fit(
            "large", "--no-report", "--threads", 2, images=large
        )
        self.stages, problem, summary = time_stages(*self.images, self.folder)
        self.yardstick.sample()
        self.limits = lower_limits(problem, summary, self.yardstick.pair)

    def judge_speed(self):
        two, one, full, app, hmc, large = self.runs.values()
        diagnostics = self.stored("hmc").summary.diagnostics
        by_yardstick = PAIRS_PER_ITERATION * self.yardstick.pair
        # With both at hand, the shorter iteration is the harder test.
        iteration = min(by_yardstick, self.peer["iteration"]) if self.peer else by_yardstick
        peer = self.peer or {"covariance": iteration * 10 / 13.6, "weights": iteration * 47 / 13.6}
        self.check("Default fit, in peer iterations", two.seconds / iteration, "≤", 4.5)
        self.check("The same, against the goal beyond", two.seconds / iteration, "≤", 1.5)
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
        fit, other, hmc = (self.stored(name) for name in ("seed0", "seed1", "hmc"))
        exact = Exact(fit, fit.summary.covariance.function)
        self.check(
            "Mean against the exact solve, rms", rms(fit.field.mean - exact.mean()), "≤", 0.005
        )
        voxels = check_voxels(fit.field.mask)
        with ThreadPoolExecutor(2) as pool:
            errors = fit.field.sd[voxels] / np.array(list(pool.map(exact.sd, voxels))) - 1
        self.check("SD against 100 exact solves, % rms", 100 * rms(errors), "≤", 2.5)
        self.check("The 25 of them on the edge, % rms", 100 * rms(errors[:25]), "≤", 2.5)
        a, b = (each.field.activation >= 0.3 for each in (fit, other))
        self.check(
            "Dice of two seeds at k1 = 7", 2 * (a & b).sum() / (a.sum() + b.sum()), "≥", 0.95
        )
        own = hmc.summary.diagnostics
        gap = rms(hmc.field.mean - fit.field.mean) / own.mean_error
        self.check("HMC less pathwise mean, in HMC's Monte Carlo errors", gap, "≤", 1.2)
        both = np.hypot(own.sd_relative_error, fit.summary.diagnostics.sd_relative_error)
        self.check("The same for the SD", rms(hmc.field.sd / fit.field.sd - 1) / both, "≤", 1.2)

    def report(self):
        def table(header, rows):
            for row in [header, ["---"] * len(header), *rows]:
                print("| " + " | ".join(row) + " |")
            print()

        samples, pair = self.yardstick.samples, self.yardstick.pair
        print(
            f"Yardstick: {1e3 * pair:.1f} ms a pair (from {1e3 * min(samples):.1f} to "
            f"{1e3 * max(samples):.1f}), so {PAIRS_PER_ITERATION * pair:.1f} s an iteration."
        )
        if self.peer:
            print("Peer: " + ", ".join(f"{k} {v:.1f} s" for k, v in self.peer.items()) + ".")
        print(f"Two cores over one: from {min(self.speedups):.2f} to {max(self.speedups):.2f}.")
        print(f"Two separate processes over one: {statistics.median(self.machine):.2f}.")
        two = self.runs["default fit, no report"]
        print(f"Cores kept busy by the default fit: {two.cpu_seconds / two.seconds:.2f}.\n")
        table(("check", "measured", "target", "met"), self.rows)
        runs = [(k, f"{u.seconds:.1f}", f"{u.megabytes:.0f}") for k, u in self.runs.items()]
        table(("run", "seconds", "peak MB"), runs)
        rows = []
        for name, spent in self.stages.items():
            limit, reason = self.limits.get(name, (None, ""))
            rows.append((name, f"{spent:.2f}", f"{spent / limit:.1f}" if limit else "", reason))
        table(("stage", "seconds", "times its limit", "the limit"), rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", type=Path, help="dualgpmf, with estimate_rbf beside it")
    args = parser.parse_args()
    if not os.environ.get("DUALRES_TEST_DATA"):
        parser.error("set DUALRES_TEST_DATA to the folder that holds patient01")
    patient = Path(os.environ["DUALRES_TEST_DATA"], "patient01").resolve()
    images = [patient / f"patient01_{kind}res_zstat.nii.gz" for kind in ("high", "std")]
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        benchmark = Benchmark(images, Path(folder), args.peer)
        benchmark.measure()
        benchmark.judge_speed()
        benchmark.judge_accuracy()
        benchmark.report()
    return int(any(row[-1] == "NO" for row in benchmark.rows))


raise SystemExit(main())
