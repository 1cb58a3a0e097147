"""``dualres review`` and ``dualres approve``."""

import asyncio
import html
import secrets
import socket
import threading
import webbrowser
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from tornado import httpserver, netutil

from ..errors import DualresError, MissingInputError, OutputError, ParameterError, UnseenError
from ..exam.approval import Exporting, approve, patient_header
from ..exam.console import Console
from ..exam.currency import is_page_behind
from ..exam.exports import check_source
from ..exam.folder import SubjectFolder
from ..exam.pages import write_subject_report
from ..exam.review import Review
from ..exam.targets import Address, subjects_at
from ..files import require_writable, scratch, write_text
from ..processes import Helpers, helpers
from .review_server import application

#: The saved page and the PDF are renewed once the reader has paused for so many seconds.
_PAUSE = 1.5
_LARGEST_UPLOAD = 512 << 20


def _one_subject(path: Path) -> Address:
    if not (subjects := subjects_at(path)):
        raise MissingInputError.at(
            path, "this is no output folder; give that of `dualres exam` or of the app."
        )
    if subjects[1:]:
        raise ParameterError.at(path, f"it has {len(subjects)} subjects; give one's sub- folder.")
    require_writable(subjects[0][0])
    return subjects[0]


class _OnlyWarnings(Console):
    """The page says all else."""

    def __init__(self, console: Console) -> None:
        self._console = console

    def warn(self, sentences: Iterable[str], about: str = "") -> None:
        self._console.warn(sentences, about)


class _Reports:
    """Keeps the saved page and the PDF in line with the decisions, on another core if it can."""

    def __init__(self, address: Address, helper: Helpers, console: Console) -> None:
        self._review = Review(*address)
        self._helper = helper
        self._console = console
        self._changed = asyncio.Event()
        self._are_behind = False

    def note(self, are_renewed: bool) -> None:
        """A decision has been made."""
        self._are_behind = not are_renewed
        self._changed.set()

    async def _renewed(self) -> bool:
        renewal = self._helper.later(self._review.renew_reports)
        try:
            return await asyncio.to_thread(renewal) if self._helper.pool else renewal()
        except DualresError as error:
            self._console.warn([f"The saved page was not renewed: {error}"])
            return False

    async def follow(self) -> None:
        """Renew them after each pause, for ever."""
        while True:
            self._changed.clear()
            await asyncio.sleep(_PAUSE)
            if self._are_behind and not self._changed.is_set():
                are_renewed = await self._renewed()
                self._are_behind = not are_renewed or self._changed.is_set()

    def finish(self) -> None:
        """Renew them now, if the last decision is not in them."""
        is_due = self._are_behind and is_page_behind(self._review.folder())
        if is_due and not self._review.renew_reports():
            self._console.warn(["The saved page is behind; run `dualres threshold` on the output."])


def _listen(port: int) -> list[socket.socket]:
    try:
        return netutil.bind_sockets(port, "127.0.0.1", socket.AF_INET)
    except OSError as error:
        raise OutputError(f"Port {port} cannot be used ({error.strerror}); leave it out.") from None


def _open_browser(address: str, private: Path) -> None:
    """By way of a private file, since anyone on this machine can read a command line."""
    refresh = f'<meta http-equiv="refresh" content="0; url={html.escape(address)}">'
    file = write_text(private / "review.html", refresh)
    threading.Thread(target=webbrowser.open, args=[file.as_uri()], daemon=True).start()


async def _serve(
    review: Review, reports: _Reports, port: int, private: Path | None, console: Console
) -> None:
    def on_decision(message: str, are_renewed: bool) -> None:
        console.say(message)
        reports.note(are_renewed)

    key = secrets.token_urlsafe(32)
    sockets = _listen(port)
    served = application(review, key, on_decision)
    server = httpserver.HTTPServer(served, max_buffer_size=_LARGEST_UPLOAD)
    server.add_sockets(sockets)
    address = f"http://127.0.0.1:{sockets[0].getsockname()[1]}/?key={key}"
    console.say(address)
    console.inform("Open this address, and keep it to yourself. Ctrl-C ends the review.")
    if private:
        _open_browser(address, private)
    try:
        await reports.follow()
    finally:
        server.stop()


def run_review(
    path: Path, exporting: Exporting, port: int, browser: bool, console: Console
) -> None:
    """Serve the review of the one subject at ``path``, until Ctrl-C."""
    address = _one_subject(path)
    review = Review(*address, exporting, _OnlyWarnings(console))
    if exporting.dicom:
        check_source(exporting.dicom)
        patient_header(review.folder(), exporting)  # Refuses another patient's series.
    is_behind = is_page_behind(review.folder())
    with helpers(1, "renewed the saved page") as helper, scratch() as private:
        helper.later(int)  # It starts now, and so inherits no socket.
        reports = _Reports(address, helper, console)
        reports.note(are_renewed=not is_behind)
        try:
            with suppress(KeyboardInterrupt):
                asyncio.run(_serve(review, reports, port, private if browser else None, console))
        finally:
            reports.finish()


def run_approve(
    path: Path, name: str, shown: str | None, exporting: Exporting, console: Console
) -> None:
    """Approve what the saved page shows. It waits for no other command, which would change that."""
    with SubjectFolder.held(*_one_subject(path), "dualres approve", console, wait=False) as folder:
        if is_page_behind(folder):
            write_subject_report(folder)
            raise UnseenError.at(
                folder.page, "it was older than the results, and is renewed; look at it first."
            )
        for line in approve(folder, name, shown, exporting):
            console.say(line)
        console.say(str(folder.pdf))
