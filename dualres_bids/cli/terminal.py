"""Progress bars and results on the terminal."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..steps.archive import read_record
from ..workers import Progress

tqdm.monitor_interval = 0  # No thread beyond those that the user allowed.


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """One bar a stage on a terminal, and one line a stage in a log."""
    bars: dict[str, Any] = {}

    def show(stage: str, done: int, total: int) -> None:
        if stage not in bars:
            for bar in bars.values():
                bar.close()
            bars[stage] = tqdm(desc=stage, total=total, disable=None, unit="")
            if bars[stage].disable:
                print(f"{stage} ...", file=sys.stderr)
        bars[stage].total = total
        bars[stage].update(done - bars[stage].n)

    try:
        yield show
    finally:
        for bar in bars.values():
            bar.close()


def show_warnings(sentences: list[str], about: str = "") -> None:
    """Print warnings to standard error."""
    for sentence in sentences:
        print(f"warning: {about}{sentence}", file=sys.stderr)


def show_result(summary_file: Path, name: str = "") -> None:
    """Print a fit's warnings and main figures."""
    summary, about = read_record(summary_file), f"{name}: " if name else ""
    show_warnings(summary["Warnings"], about)
    noise = ", ".join(f"{value:.3f}" for value in summary["NoiseVariance"])
    print(
        f"{about}{summary['Discoveries']} discoveries at threshold {summary['Threshold']:.3f} "
        f"(kernel FWHM {summary['Covariance']['FWHM']:.1f} mm, noise variance {noise})"
    )
