"""Progress bars and results on the terminal."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from tqdm import tqdm

from ..exam.console import Console
from ..notices import HEADINGS, Notice
from ..records.findings import Summary
from ..records.store import load
from ..workers import Progress

tqdm.monitor_interval = 0  # No thread beyond those that the user allowed.


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """Yield a function that shows progress: a bar for each stage, or a line without a terminal."""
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


class Terminal(Console):
    """Prints results to standard output, and all else to standard error. No warning comes twice."""

    def __init__(self, verbose: bool = False) -> None:
        self.verbose = verbose
        self._shown: set[str] = set()

    def say(self, text: str) -> None:
        """Print a result to standard output."""
        print(text, flush=True)

    def inform(self, text: str) -> None:
        """Print a message to standard error, above any progress bar."""
        tqdm.write(text, file=sys.stderr)

    def detail(self, text: str) -> None:
        """Print a message to standard error, if verbose."""
        if self.verbose:
            tqdm.write(text, file=sys.stderr)

    def warn(self, sentences: Iterable[str], about: str = "") -> None:
        """Print each warning that has not been printed yet."""
        for sentence in sentences:
            line = f"warning: {_lead(about)}{sentence}"
            if line not in self._shown:
                self._shown.add(line)
                self.inform(line)

    def notify(self, notices: Sequence[Notice], fit: str = "") -> None:
        """Print a fit's warnings, each followed by its severity and code."""
        self.warn(
            (
                f"{notice.message} [{notice.code.severity}: {notice.code.label}]"
                for notice in notices
            ),
            fit,
        )

    def conclude(self, summary_file: Path, fit: str = "") -> None:
        """Print a finished fit's remaining warnings, and one line of its main figures."""
        summary = load(summary_file, Summary)
        self.notify(summary.notices, fit)
        noise = ", ".join(f"{value:.3f}" for value in summary.noise_variance)
        grave = any(notice.code.severity == "grave" for notice in summary.notices)
        advice = f". {HEADINGS['grave']}: see the warnings." if grave else ""
        self.say(
            f"{_lead(fit)}{summary.discoveries} discoveries at threshold {summary.threshold:.3f} "
            f"(kernel FWHM {summary.covariance.fwhm:.1f} mm, noise variance {noise}){advice}"
        )

    def progress(self) -> AbstractContextManager[Progress]:
        """Return the context of `progress_bars`."""
        return progress_bars()


def _lead(about: str) -> str:
    return f"{about}: " if about else ""
