"""What a command of the app leaves in the output's ``logs``: its log, options and methods."""

import time
import traceback
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..datasets.layout.derivatives import is_our_dataset
from ..errors import DualresError, StorageError
from ..files import write_text
from ..records.findings import Summary
from ..records.store import load
from ..reports.fit.citation import bibliography, citation_page, methods_of_fit
from ..version import full_version
from .terminal import Terminal


class LoggedTerminal(Terminal):
    """A terminal that also logs each line, in a folder of this command's own.

    Separate folders let cluster jobs share an output. Lines wait in memory until a step starts, or
    until `start_writing`, so that a refused output stays untouched. A log that cannot be written
    stops no work, and causes one warning.
    """

    def __init__(self, output: Path, command: str) -> None:
        super().__init__()
        #: The text of ``config.toml``. With --dry-run it is ``None``, and no log is written.
        self.config: str | None = None
        self._output = output
        self._command = command
        self._folder = output / "logs" / f"{time.strftime('%Y%m%d-%H%M%S')}_{uuid.uuid4().hex[:8]}"
        self._unwritten_lines = [f"dualres-bids {full_version()}\n", f"{command}\n"]
        self._is_writing = False
        self._has_failed = False
        #: The methods of each finished fit in words, by the fit's name.
        self._methods: dict[str, str] = {}

    def start_writing(self) -> None:
        """Write the log from now on, if the output is a dataset of ours."""
        if self._is_writing or self.config is None or not is_our_dataset(self._output):
            return
        self._is_writing = True
        with self._tolerating_write_errors():
            write_text(self._folder / "command.txt", f"{self._command}\n")
            write_text(self._folder / "config.toml", self.config)
            self._flush()

    def _flush(self) -> None:
        with (self._folder / "run.log").open("a", encoding="utf-8", errors="replace") as log:
            log.writelines(self._unwritten_lines)
        self._unwritten_lines.clear()

    @contextmanager
    def _tolerating_write_errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, StorageError) as error:
            if not self._has_failed:
                self._has_failed = True
                super().inform(f"warning: The log is incomplete: {error}")

    def _log(self, text: str) -> None:
        self._unwritten_lines.append(f"{time.strftime('%F %T')} {text}\n")
        if self._is_writing:
            with self._tolerating_write_errors():
                self._flush()

    def say(self, text: str) -> None:
        """Log and print a result."""
        self._log(text)
        super().say(text)

    def inform(self, text: str) -> None:
        """Log and print a message."""
        self._log(text)
        super().inform(text)

    def detail(self, text: str) -> None:
        """Log a step's progress, and print it if verbose. The first call opens the log."""
        self.start_writing()
        self._log(text)
        super().detail(text)

    def conclude(self, summary_file: Path, fit: str = "") -> None:
        """Report a finished fit, and keep its methods for this command's CITATION.md."""
        self._methods[fit] = methods_of_fit(load(summary_file, Summary))
        super().conclude(summary_file, fit)

    def _write_citation(self) -> None:
        page = citation_page(self._methods)
        for folder in (self._folder, self._folder.parent):
            write_text(folder / "CITATION.md", page)
            write_text(folder / "CITATION.bib", bibliography(page))

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Log what ends the command early, and write the methods of the fits that it made."""
        try:
            yield
        except DualresError as error:
            self._log(f"error: {error}")
            raise
        except (KeyboardInterrupt, SystemExit):
            self._log("interrupted")
            raise
        except Exception:
            self.start_writing()
            self._log(traceback.format_exc())
            raise
        finally:
            if self._methods:
                with self._tolerating_write_errors():
                    self._write_citation()
