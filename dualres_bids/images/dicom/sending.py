"""Storing DICOM files in an archive, so that the fate of each is known."""

import re
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

from pydicom import uid
from pynetdicom import AE, Association, evt
from pynetdicom.dimse_primitives import C_STORE
from pynetdicom.status import STORAGE_SERVICE_CLASS_STATUS, code_to_category

from ...errors import ParameterError, TransferError

_TITLE = r"[ -\[\]-~]{1,16}"
#: The status "duplicate SOP instance", by which some archives answer a second send.
_DUPLICATE = 0x0111
_MOST_MESSAGES = 2**16 - 1


class Fate(Enum):
    """What became of an object. Its value is the word for that."""

    STORED = "stored"
    REFUSED = "refused"
    UNKNOWN = "unconfirmed"
    UNSENT = "not sent"


#: Is told of each file, its fate, and the reason for that if there is one.
Report = Callable[[Path, Fate, str], None]


def checked_title(title: str, option: str) -> str:
    """An application entity's title, if DICOM allows it."""
    if not (re.fullmatch(_TITLE, title) and title.strip()):
        raise ParameterError(f"{option} has the title {title!r}; give 1 to 16 ASCII characters.")
    return title


@dataclass(frozen=True)
class Archive:
    """Where objects are sent."""

    title: str
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Archive":
        """Read ``AET@HOST:PORT``.

        >>> Archive.parse("PACS@[::1]:104")
        Archive(title='PACS', host='::1', port=104)
        """
        match = re.fullmatch(r"(.+)@(\[[^\]]+\]|[^:@\s]+):([0-9]{1,5})", text)
        if not match or not 0 < int(match[3]) < 2**16:
            raise ParameterError(f"--to is {text!r}; write AET@HOST:PORT, as in PACS@10.0.0.5:104.")
        return cls(checked_title(match[1], "--to"), match[2].strip("[]"), int(match[3]))

    def __str__(self) -> str:
        return f"{self.title}@{self.host}:{self.port}"


class _Line:
    """The connection to an archive, which is cut if one exchange takes over ``timeout`` seconds.

    pynetdicom's own time-outs do not cover an archive that stops reading, or stops within a
    message: it then waits for its thread, which waits for the socket.
    """

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self.socket: socket.socket | None = None

    def on_open(self, event: evt.Event) -> None:
        self.socket = event.assoc.dul.socket.socket  # type: ignore[union-attr]
        # Each object waits for its answer, so holding back small packets would slow it tenfold.
        with suppress(OSError, AttributeError):
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # type: ignore[union-attr]

    def cut(self) -> None:
        if self.socket:
            with suppress(OSError):
                self.socket.shutdown(socket.SHUT_RDWR)

    @contextmanager
    def exchange(self) -> Iterator[None]:
        alarm = threading.Timer(self.timeout, self.cut)
        alarm.start()
        try:
            yield
        finally:
            alarm.cancel()


def _keep_answers_for_the_sender(link: Association) -> None:
    """Stop pynetdicom's reactor thread from taking an answer that a C-STORE waits for.

    It pauses that thread for each C-STORE, but may see the last pause before the thread has woken
    from it. Only the reactor asks without blocking, and no archive sends us a request.

    An answer to an earlier request, which an archive may repeat, is passed over.
    """
    get_message = link.dimse.get_msg
    send_message = link.dimse.send_msg
    asked = [0]

    def numbered(request: C_STORE, context: int) -> None:
        request.MessageID = asked[0] = asked[0] % _MOST_MESSAGES + 1
        send_message(request, context)

    def own_answer(block: bool = False) -> tuple:
        while block and (message := get_message(block))[1] is not None:
            if not 0 < (getattr(message[1], "MessageIDBeingRespondedTo", None) or 0) < asked[0]:
                return message
        return None, None

    link.dimse.send_msg = numbered  # type: ignore[method-assign, assignment]
    link.dimse.get_msg = own_answer  # type: ignore[method-assign]


def _associate(archive: Archive, caller: str, kinds: set[uid.UID], line: _Line) -> Association:
    entity = AE(caller)
    entity.connection_timeout = entity.acse_timeout = entity.dimse_timeout = line.timeout
    entity.network_timeout = None  # A slow terminal between two objects is no fault of the archive.
    for kind in sorted(kinds):
        entity.add_requested_context(kind, [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian])
    with line.exchange(), suppress(OSError, ValueError):  # The host has no address.
        link = entity.associate(
            archive.host,
            archive.port,
            ae_title=archive.title,
            evt_handlers=[(evt.EVT_CONN_OPEN, line.on_open)],
        )
        if link.is_established:
            _keep_answers_for_the_sender(link)
            return link
    cause = "it cannot be reached; check the host and the port, and that the archive is running"
    if line.socket and link.is_rejected:
        reason = getattr(link.acceptor.primitive, "reason_str", "no reason given").lower()
        cause = (
            f"it refused the association ({reason}); check its title, and have it admit ours, "
            f"{caller} (--from)"
        )
    elif line.socket and link.rejected_contexts:
        cause = "it takes none of these kinds of object; have it accept storage from us"
    elif line.socket:
        cause = "it did not answer as a DICOM archive does; check the port, and that it admits us"
    raise TransferError.at(archive, f"nothing was sent, since {cause}.")


def _store(link: Association, path: Path) -> tuple[Fate, str]:
    try:
        answer = link.send_c_store(path)
    except RuntimeError:  # The association ended before this one.
        return Fate.UNSENT, ""
    if "Status" not in answer:
        link.abort()
        return Fate.UNKNOWN, "the connection was lost, or --timeout passed, before the answer"
    if answer.Status == _DUPLICATE:
        return Fate.STORED, f"the archive has it already, status {_DUPLICATE:04X}"
    kind = code_to_category(answer.Status)
    _, meaning = STORAGE_SERVICE_CLASS_STATUS.get(answer.Status, (kind, ""))
    words = f"{meaning or kind}, status {answer.Status:04X}" if answer.Status else ""
    return Fate.STORED if kind in ("Success", "Warning") else Fate.REFUSED, words


def send(
    files: Sequence[tuple[Path, uid.UID]],
    archive: Archive,
    caller: str,
    timeout: float,
    report: Report,
) -> None:
    """Send files, each with its SOP class, in one association. Each is reported, always."""
    line = _Line(timeout)
    left = list(files)
    link = _associate(archive, caller, {kind for _, kind in files}, line)
    taken = {context.abstract_syntax for context in link.accepted_contexts}
    under_way = False
    try:
        while left and link.is_established:
            (path, kind) = left[0]
            under_way = True
            refusal = Fate.REFUSED, f"the archive does not take {kind.name}"
            with line.exchange():
                outcome = _store(link, path) if kind in taken else refusal
            left = left[1:]
            under_way = False
            report(path, *outcome)
        with line.exchange():
            link.release()
    finally:
        line.cut()
        link.abort()
        for k, (path, _) in enumerate(left):
            report(path, Fate.UNKNOWN if under_way and not k else Fate.UNSENT, "")
