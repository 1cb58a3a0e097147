"""What the benchmarks share: the images, the yardstick and the table of checks."""

import shutil
import statistics

import numpy as np

from dualres_bids.records.fit import Fit
from dualres_bids.records.store import load

from .large import write_large
from .timing import PAIRS_PER_ITERATION, Usage, Yardstick, command, time_peer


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
    """One method's runs. A subclass names the ``method``, and has `measure` and `judge`."""

    def __init__(self, images, folder, peer):
        self.images, self.folder = images, folder
        self.yardstick, self.rows, self.runs = Yardstick(), [], {}
        self.peer = time_peer(peer, *images, folder) if peer else None

    def fit(self, name, *options, images=None):
        self.yardstick.sample()
        high, std = images or self.images
        line = ["--highres", high, "--stdres", std, "-o", self.folder / name]
        return command("dualres", "fit", *line, "--method", self.method, *options)

    def large(self):
        images = write_large(*self.images, self.folder)
        return self.fit("large", "--no-report", "--threads", 2, images=images)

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
        return command(
            "dualres-bids", *folders, "participant", "--nprocs", 2, "--method", self.method
        )

    @property
    def iteration(self):
        """Seconds of a peer iteration. With both at hand, the shorter one is the harder test."""
        by_yardstick = PAIRS_PER_ITERATION * self.yardstick.pair
        return min(by_yardstick, self.peer["iteration"]) if self.peer else by_yardstick

    def check_dice(self):
        a, b = (self.stored(name).under(None).activation >= 0.3 for name in ("seed0", "seed1"))
        dice = 2 * (a & b).sum() / (a.sum() + b.sum())
        self.check("Dice of two seeds at k1 = 7", dice, "≥", 0.95)

    def report(self):
        samples, pair = self.yardstick.samples, self.yardstick.pair
        print(
            f"{self.method.capitalize()}. Yardstick: {1e3 * pair:.1f} ms a pair (from "
            f"{1e3 * min(samples):.1f} to {1e3 * max(samples):.1f}), so "
            f"{PAIRS_PER_ITERATION * pair:.1f} s an iteration."
        )
        if self.peer:
            print("Peer: " + ", ".join(f"{k} {v:.1f} s" for k, v in self.peer.items()) + ".")
        print_table(("check", "measured", "target", "met"), self.rows)
        runs = [(k, f"{u.seconds:.1f}", f"{u.megabytes:.0f}") for k, u in self.runs.items()]
        print_table(("run", "seconds", "peak MB"), runs)
