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
from ..exam.approval import ExportSettings, approve, patient_header
from ..exam.console import Console
from ..exam.exports import check_source
from ..exam.fit_lookup import Address, subjects_at
from ..exam.folder import SubjectFolder
from ..exam.pages import write_subject_report
from ..exam.review import Review
from ..exam.staleness import is_page_behind
from ..files import require_writable, scratch, write_text
from ..processes import Helpers, helpers
from .review_server import application

#: The saved page and the PDF are renewed once the reader has paused this long.
_PAUSE_SECONDS = 1.5
#: The largest request, which may hold a lesion's files.
_MAX_UPLOAD_BYTES = 512 << 20


def _one_subject(path: Path) -> Address:
    """Return the one subject at ``path``, whose output must be writable."""
    subjects = subjects_at(path)
    if not subjects:
        raise MissingInputError.at(
            path, "this is no output folder; give that of `dualres exam` or of the app."
        )
    if len(subjects) > 1:
        raise ParameterError.at(path, f"it has {len(subjects)} subjects; give one's sub- folder.")
    root, label = subjects[0]
    require_writable(root)
    return root, label


class _OnlyWarnings(Console):
    """A console that passes on only warnings, since the page says all else."""

    def __init__(self, console: Console) -> None:
        self._console = console

    def warn(self, sentences: Iterable[str], about: str = "") -> None:
        self._console.warn(sentences, about)


class _ReportRenewer:
    """Keeps the saved page and the PDF in line with the decisions, on another core if it can."""

    def __init__(self, address: Address, helper: Helpers, console: Console) -> None:
        self._review = Review(*address)
        self._helper = helper
        self._console = console
        self._changed = asyncio.Event()
        self._are_behind = False

    def note_change(self, are_renewed: bool) -> None:
        """Note that the results have changed, and whether the reports ``are_renewed`` already."""
        self._are_behind = not are_renewed
        self._changed.set()

    async def _try_renewing(self) -> bool:
        renewal = self._helper.later(self._review.renew_reports)
        try:
            return await asyncio.to_thread(renewal) if self._helper.pool else renewal()
        except DualresError as error:
            self._console.warn([f"The saved page was not renewed: {error}"])
            return False

    async def follow(self) -> None:
        """Renew the reports after each pause, until this is cancelled."""
        while True:
            self._changed.clear()
            await asyncio.sleep(_PAUSE_SECONDS)
            if self._are_behind and not self._changed.is_set():
                are_renewed = await self._try_renewing()
                self._are_behind = not are_renewed or self._changed.is_set()

    def finish(self) -> None:
        """Renew the reports now, if the last decision is not in them."""
        is_due = self._are_behind and is_page_behind(self._review.folder())
        if is_due and not self._review.renew_reports():
            self._console.warn(["The saved page is behind; run `dualres threshold` on the output."])


def _listen(port: int) -> list[socket.socket]:
    try:
        return netutil.bind_sockets(port, "127.0.0.1", socket.AF_INET)
    except OSError as error:
        raise OutputError(f"Port {port} cannot be used ({error.strerror}); leave it out.") from None


def _open_browser(url: str, private: Path) -> None:
    """Open ``url`` in a browser, by way of a file in the ``private`` folder.

    The address holds the secret key, so it must not be on the browser's command line, which any
    user of this machine can read.
    """
    refresh = f'<meta http-equiv="refresh" content="0; url={html.escape(url)}">'
    file = write_text(private / "review.html", refresh)
    threading.Thread(target=webbrowser.open, args=[file.as_uri()], daemon=True).start()


async def _serve(
    review: Review, reports: _ReportRenewer, port: int, private: Path | None, console: Console
) -> None:
    """Serve until cancelled. A browser is opened if there is a ``private`` folder for that."""

    def on_decision(message: str, are_renewed: bool) -> None:
        console.say(message)
        reports.note_change(are_renewed)

    key = secrets.token_urlsafe(32)
    sockets = _listen(port)
    served = application(review, key, on_decision)
    server = httpserver.HTTPServer(served, max_buffer_size=_MAX_UPLOAD_BYTES)
    server.add_sockets(sockets)
    url = f"http://127.0.0.1:{sockets[0].getsockname()[1]}/?key={key}"
    console.say(url)
    console.inform("Open this address, and keep it to yourself. Ctrl-C ends the review.")
    if private:
        _open_browser(url, private)
    try:
        await reports.follow()
    finally:
        server.stop()


def run_review(
    path: Path, export_settings: ExportSettings, port: int, browser: bool, console: Console
) -> None:
    """Serve the review of the one subject at ``path``, until Ctrl-C."""
    address = _one_subject(path)
    review = Review(*address, export_settings, _OnlyWarnings(console))
    if export_settings.dicom:
        check_source(export_settings.dicom)
        patient_header(review.folder(), export_settings)  # Refuses another patient's series.
    is_behind = is_page_behind(review.folder())
    with helpers(1, "renewed the saved page") as helper, scratch() as private:
        # A dummy task starts the helper process now, so that it inherits no socket.
        helper.later(int)
        reports = _ReportRenewer(address, helper, console)
        reports.note_change(are_renewed=not is_behind)
        try:
            with suppress(KeyboardInterrupt):
                asyncio.run(_serve(review, reports, port, private if browser else None, console))
        finally:
            reports.finish()


def run_approve(
    path: Path, name: str, shown: str | None, export_settings: ExportSettings, console: Console
) -> None:
    """Approve what the saved page shows.

    It refuses instead of waiting for another command, since that command may change the results.
    """
    with SubjectFolder.held(*_one_subject(path), "dualres approve", console, wait=False) as folder:
        if is_page_behind(folder):
            write_subject_report(folder)
            raise UnseenError.at(
                folder.page, "it was older than the results, and is renewed; look at it first."
            )
        for line in approve(folder, name, shown, export_settings):
            console.say(line)
        console.say(str(folder.pdf))
