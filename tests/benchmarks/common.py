"""What the benchmarks share: the images, the yardstick and the table of checks."""

import shutil
import statistics
import sys
from functools import cached_property

import numpy as np

from dualres_bids.records.fit import Fit
from dualres_bids.records.store import load

from . import release
from .large import write_large
from .stated import limit, stated
from .timing import PAIRS_PER_ITERATION, Usage, Yardstick, command, settle, time_peer

QUICK = "--no-report", "--threads", 2
PLAIN, LARGE = "default fit, no report", "ten times the voxels"


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def typical(usages):
    fields = zip(*((u.seconds, u.cpu_seconds, u.megabytes) for u in usages), strict=True)
    wall, cpu, memory = fields
    return Usage(statistics.median(wall), statistics.median(cpu), max(memory))


def print_table(header, rows):
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(row) + " |")
    print(flush=True)


class Benchmark:
    """One method's runs. A subclass names the ``method`` and its ``section``, and has `measure`.

    That fills in the checks, and each of the ``stages`` with its time and any of their ``limits``.
    """

    section = ""

    def __init__(self, images, folder, peer):
        self.images, self.folder = images, folder
        self.yardstick, self.rows, self.runs = Yardstick(), [], {}
        self.stages, self.limits = {}, {}
        self.peer = time_peer(peer, *images, folder) if peer else None

    def fit(self, name, *options, images=None):
        high, std = images or self.images
        line = ["--highres", high, "--stdres", std, "-o", self.folder / name]
        return command("dualres", "fit", *line, "--method", self.method, *options)

    def timed(self, name, usage):
        """The seconds of a run, which is noted under ``name``."""
        self.runs.setdefault(name, []).append(usage)
        return usage.seconds

    def plain(self):
        """The seconds of the default fit. Each call takes the next seed."""
        seed = len(self.runs.get(PLAIN, []))
        return self.timed(PLAIN, self.fit(f"seed{seed}", *QUICK, "--seed", seed))

    def over_plain(self, name, run):
        """The time of ``run`` over that of the default fits before and after it."""
        before, own = self.plain(), self.timed(name, run())
        return 2 * own / (before + self.plain())

    def in_iterations(self, task):
        """The seconds that ``task`` returns, in peer iterations by the yardstick around it."""
        before, own = self.yardstick.sample(), task()
        return own / self._iteration((before + self.yardstick.sample()) / 2)

    @cached_property
    def _large_images(self):
        return write_large(*self.images, self.folder)

    @cached_property
    def release(self):
        """The environment in which a command is that of the third release."""
        return release.checkout(self.folder / "release")

    def over_release(self, run):
        """The seconds of ``run`` over its seconds with the release. They take turns to start."""
        self._turn = not getattr(self, "_turn", False)
        environments = [None, self.release] if self._turn else [self.release, None]
        seconds = {environment is None: run(environment) for environment in environments}
        return seconds[True] / seconds[False]

    def check_large(self, target=None):
        def large():
            return self.fit("large", *QUICK, images=self._large_images)

        name = "Time at ten times the voxels, ratio"
        self.guard_time(name, lambda: self.over_plain(LARGE, large), "≤", target)

    def usage(self, name):
        return typical(self.runs[name])

    def stored(self, name):
        return load(self.folder / f"{name}_fit.npz", Fit)

    def check(self, name, value, relation, target, how=""):
        met = value <= target if relation == "≤" else value >= target
        self.rows.append(
            (
                name,
                f"{value:.{4 if value >= 1000 else 3}g}",
                how,
                f"{relation} {target:g}",
                "yes" if met else "NO",
            )
        )

    def check_time(self, name, ratio, relation, target):
        """Check a ratio of timings, which is measured again until its verdict is clear."""
        print(name, file=sys.stderr, flush=True)
        values, clear = settle(ratio, target)
        how = f"{len(values)}, from {values.min():.3g} to {values.max():.3g}"
        how += "" if clear else "; the target lies within the swings"
        self.check(name, mean := statistics.geometric_mean(values), relation, target, how)
        return mean

    def guard_time(self, name, ratio, relation, target=None):
        """The same for a ratio of two like timings, which must also stay as the manual has it."""
        return self.check_time(
            name, ratio, relation, limit(target, stated(self.section, name), relation)
        )

    def guard_memory(self, name, value, target):
        self.check(name, value, "≤", limit(target, stated(self.section, name), "≤"))

    def app(self):
        func = self.folder / "maps" / "sub-01" / "func"
        func.mkdir(parents=True, exist_ok=True)
        for label, image in zip("ab", self.images, strict=True):
            shutil.copy(image, func / f"sub-01_task-t_acq-{label}_contrast-c_stat-z_statmap.nii.gz")
        folders = func.parents[1], self.folder / "out"
        return command(
            "dualres-bids", *folders, "participant", "--nprocs", 2, "--method", self.method
        )

    def _iteration(self, pair):
        """Seconds of a peer iteration. With both at hand, the shorter one is the harder test."""
        by_yardstick = PAIRS_PER_ITERATION * pair
        return min(by_yardstick, self.peer["iteration"]) if self.peer else by_yardstick

    def check_dice(self):
        while len(self.runs[PLAIN]) < 2:
            self.plain()
        a, b = (self.stored(name).under(None).activation >= 0.3 for name in ("seed0", "seed1"))
        dice = 2 * (a & b).sum() / (a.sum() + b.sum())
        self.check("Dice of two seeds at k1 = 7", dice, "≥", 0.95)

    def report(self):
        print(f"{self.method.capitalize()}.")
        if samples := self.yardstick.samples:
            pair = self.yardstick.pair
            print(
                f"Yardstick: {1e3 * pair:.1f} ms a pair (from {1e3 * min(samples):.1f} to "
                f"{1e3 * max(samples):.1f}), so {PAIRS_PER_ITERATION * pair:.1f} s an iteration."
            )
        if self.peer:
            print("Peer: " + ", ".join(f"{k} {v:.1f} s" for k, v in self.peer.items()) + ".")
        print_table(("check", "measured", "repeats", "target", "met"), self.rows)
        usages = {name: self.usage(name) for name in self.runs}
        runs = [(k, f"{u.seconds:.1f}", f"{u.megabytes:.0f}") for k, u in usages.items()]
        print_table(("run", "seconds", "peak MB"), runs)
        rows = []
        for name, spent in self.stages.items():
            limit, reason = self.limits.get(name, (None, ""))
            rows.append((name, f"{spent:.2f}", f"{spent / limit:.1f}" if limit else "", reason))
        print_table(("stage", "seconds", "times its limit", "the limit"), rows)
