"""Progress bars and results on the terminal."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from tqdm import tqdm

from ..notices import Notice
from ..records.findings import Summary
from ..records.store import load
from ..workers import Progress

tqdm.monitor_interval = 0  # No thread beyond those that the user allowed.


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """One bar a stage on a terminal, and one line a stage in a log."""
    bars: dict[str, tqdm] = {}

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


def show_warnings(sentences: Iterable[str], about: str = "") -> None:
    """Print warnings to standard error."""
    for sentence in sentences:
        print(f"warning: {about}{sentence}", file=sys.stderr)


def show_notices(notices: Iterable[Notice], about: str = "") -> None:
    """Print warnings to standard error, each followed by its severity and code."""
    show_warnings((f"{n.message} [{n.code.severity}: {n.code.label}]" for n in notices), about)


def show_result(summary_file: Path, name: str = "") -> None:
    """Print a fit's warnings and main figures."""
    summary, about = load(summary_file, Summary), f"{name}: " if name else ""
    show_notices(summary.notices, about)
    noise = ", ".join(f"{value:.3f}" for value in summary.noise_variance)
    print(
        f"{about}{summary.discoveries} discoveries at threshold {summary.threshold:.3f} "
        f"(kernel FWHM {summary.covariance.fwhm:.1f} mm, noise variance {noise})"
    )
