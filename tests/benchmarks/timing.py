"""Clocks: whole processes, the FFT yardstick, and the authors' program."""

import math
import os
import select
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import pyfftw

#: One iteration of the authors' program lasts as long as this many yardstick transforms.
PAIRS_PER_ITERATION = 726
#: How much a ratio of two timings is taken to swing, until its repeats show more or less.
SWING = 0.15
MOST_REPEATS, MOST_SECONDS = 20, 400


@dataclass
class Usage:
    seconds: float
    cpu_seconds: float
    megabytes: float


def seconds(task, repeats=1):
    """The median time of a call."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def settle(ratio, target):
    """Call ``ratio`` until it lies clear of ``target``. Return its values, and whether it does.

    Clear is two standard errors of the mean logarithm. Their spread starts from `SWING`.
    """
    logs, end = [], time.perf_counter() + MOST_SECONDS
    while True:
        logs.append(math.log(ratio()))
        print(f"  {math.exp(logs[-1]):.3g}, against {target:.3g}", file=sys.stderr, flush=True)
        squares = 2 * SWING**2 + len(logs) * statistics.pvariance(logs)
        error = math.sqrt(squares / (len(logs) + 1) / len(logs))
        clear = abs(statistics.mean(logs) - math.log(target)) > 2 * error
        if clear or len(logs) == MOST_REPEATS or time.perf_counter() > end:
            return np.exp(logs), clear


def command(name, *arguments, environment=None):
    """Run one of our commands with an empty home, so that no cache helps it."""
    program = Path(sys.executable).with_name(name)
    with tempfile.TemporaryDirectory() as home, tempfile.TemporaryFile() as log:
        environment = {**os.environ, "HOME": home, "XDG_CACHE_HOME": home, **(environment or {})}
        start = time.perf_counter()
        process = psutil.Popen(
            [program, *map(str, arguments)], env=environment, stdout=log, stderr=log
        )
        together, ended = 0, os.pidfd_open(process.pid)
        while not select.select([ended], [], [], 0.25)[0]:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                together = max(together, sum(member.memory_info().rss for member in family))
                status = Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2]
                together = max(together, 1024 * int((status.split() or [0])[0]))
        elapsed = time.perf_counter() - start
        os.close(ended)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            log.seek(0)
            raise RuntimeError(log.read().decode())
    return Usage(elapsed, usage.ru_utime + usage.ru_stime, together / 1e6)


class Yardstick:
    """A forward and an inverse real float32 transform of 112 x 108 x 80, on one core."""

    def __init__(self):
        real = pyfftw.zeros_aligned((112, 108, 80), np.float32)
        spectrum = pyfftw.zeros_aligned((112, 108, 41), np.complex64)
        self._plans = [
            pyfftw.FFTW(real, spectrum, (0, 1, 2), "FFTW_FORWARD", ("FFTW_MEASURE",)),
            pyfftw.FFTW(spectrum, real, (0, 1, 2), "FFTW_BACKWARD", ("FFTW_MEASURE",)),
        ]
        real[:] = 0
        pyfftw.forget_wisdom()  # The product must not profit from these plans.
        self.samples = []

    def sample(self):
        self.samples.append(seconds(lambda: [plan.execute() for plan in self._plans], 40))
        return self.samples[-1]

    @property
    def pair(self):
        return statistics.median(self.samples)


def time_peer(binary, highres, stdres, folder):
    """Seconds for an iteration, the weights and the covariance, by the authors' programs."""
    iterations = 8
    arguments = f"--covariance 0.887 0.135 1 --neighborhood 6.9 --burnin 1 --nsave {iterations - 1}"
    images = ["--highres", highres, "--stdres", stdres, "--output", folder / "peer"]
    line = [binary, *images, *arguments.split(), "--thin", "1", "--threads", "2", "--seed", "1"]
    marks = [b"Computing neighborhoods", b"Selecting DFT", b"Fitting model", b"written"]
    seen, text = {}, b""
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        while chunk := os.read(process.stdout.fileno(), 4096):
            text += chunk
            seen |= {m: time.perf_counter() for m in marks if m in text and m not in seen}
    times = [seen[mark] for mark in marks]
    estimate = [Path(binary).with_name("estimate_rbf"), stdres, "--exponent", "1"]
    return {
        "iteration": (times[3] - times[2]) / iterations,
        "weights": times[1] - times[0],
        "covariance": seconds(lambda: subprocess.run(estimate, capture_output=True, check=True)),
    }
