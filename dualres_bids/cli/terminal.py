"""Progress bars and results on the terminal."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from tqdm import tqdm

from ..notices import HEADINGS, Notice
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
        tqdm.write(f"warning: {about}{sentence}", file=sys.stderr)


class Warner:
    """Prints each warning about one fit once, followed by its severity and code."""

    def __init__(self, name: str = "") -> None:
        self.about = f"{name}: " if name else ""
        self._shown: set[Notice] = set()

    def __call__(self, notices: Sequence[Notice]) -> None:
        """Print those that are new."""
        new = [notice for notice in notices if notice not in self._shown]
        self._shown.update(new)
        show_warnings((f"{n.message} [{n.code.severity}: {n.code.label}]" for n in new), self.about)


def show_result(summary_file: Path, warn: Warner) -> None:
    """Print a fit's remaining warnings and main figures."""
    summary = load(summary_file, Summary)
    warn(summary.notices)
    noise = ", ".join(f"{value:.3f}" for value in summary.noise_variance)
    grave = any(notice.code.severity == "grave" for notice in summary.notices)
    advice = f". {HEADINGS['grave']}: see the warnings." if grave else ""
    print(
        f"{warn.about}{summary.discoveries} discoveries at threshold {summary.threshold:.3f} "
        f"(kernel FWHM {summary.covariance.fwhm:.1f} mm, noise variance {noise}){advice}"
    )
