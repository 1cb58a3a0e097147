"""How a command tells its user what happens. `cli.terminal` has the console that prints."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from ..notices import Notice
from ..workers import Progress, no_progress


class Console:
    """A console that says nothing. Subclasses print or log."""

    def say(self, text: str) -> None:
        """Report a result."""

    def inform(self, text: str) -> None:
        """Report something that is neither a result nor a warning."""

    def detail(self, text: str) -> None:
        """Report something for a log, or for a user who asked to see each step."""

    def warn(self, sentences: Iterable[str], about: str = "") -> None:
        """Give warnings. ``about`` names the subject or the fit that they concern, if any."""

    def notify(self, notices: Sequence[Notice], fit: str = "") -> None:
        """Give a fit's warnings, of which some may have been given before."""

    def conclude(self, summary_file: Path, fit: str = "") -> None:
        """Report a finished fit: its remaining warnings and its main figures."""

    def progress(self) -> AbstractContextManager[Progress]:
        """Return a context that yields the function to tell how far the work is."""
        return nullcontext(no_progress)
