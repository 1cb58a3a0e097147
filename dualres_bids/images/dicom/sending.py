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

#: An application entity title: 1 to 16 printable ASCII characters, without the backslash.
_TITLE = r"[ -\[\]-~]{1,16}"
#: The status "duplicate SOP instance", by which some archives answer a second send.
_DUPLICATE_STATUS = 0x0111
#: The highest DIMSE message ID, after which we start again at 1.
_MAX_MESSAGE_ID = 2**16 - 1


class Fate(Enum):
    """What became of an object. Its value is the word for that."""

    STORED = "stored"
    REFUSED = "refused"
    UNKNOWN = "unconfirmed"
    UNSENT = "not sent"


#: A function that is called with each file, its fate, and the reason for that if there is one.
Report = Callable[[Path, Fate, str], None]


def checked_title(title: str, option: str) -> str:
    """Return an application entity title, or refuse one that DICOM does not allow."""
    if not (re.fullmatch(_TITLE, title) and title.strip()):
        raise ParameterError(f"{option} has the title {title!r}; give 1 to 16 ASCII characters.")
    return title


@dataclass(frozen=True)
class Archive:
    """The storage service that objects are sent to, with its application entity ``title``."""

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


class _Connection:
    """The connection to an archive, which is cut if one exchange takes over ``timeout`` seconds.

    pynetdicom's own time-outs do not cover an archive that stops reading, or stops within a
    message: it then waits for its thread, which waits for the socket.
    """

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self.socket: socket.socket | None = None

    def on_open(self, event: evt.Event) -> None:
        """Keep the socket that pynetdicom has opened."""
        self.socket = event.assoc.dul.socket.socket  # type: ignore[union-attr]
        # Each object waits for its answer, so holding back small packets would slow it tenfold.
        with suppress(OSError, AttributeError):
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # type: ignore[union-attr]

    def cut(self) -> None:
        """Shut the socket down, which ends any wait on it."""
        if self.socket:
            with suppress(OSError):
                self.socket.shutdown(socket.SHUT_RDWR)

    @contextmanager
    def exchange(self) -> Iterator[None]:
        """Cut the connection if the body takes longer than the timeout."""
        timer = threading.Timer(self.timeout, self.cut)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()


def _keep_answers_for_the_sender(association: Association) -> None:
    """Stop pynetdicom's reactor thread from taking a response that a C-STORE waits for.

    It pauses that thread for each C-STORE, but may see the last pause before the thread has woken
    from it. Only the reactor asks without blocking, and no archive sends us a request.

    A response to an earlier request, which an archive may repeat, is passed over.
    """
    get_message = association.dimse.get_msg
    send_message = association.dimse.send_msg
    message_id = 0

    def send_numbered(request: C_STORE, context: int) -> None:
        nonlocal message_id
        message_id = message_id % _MAX_MESSAGE_ID + 1
        request.MessageID = message_id
        send_message(request, context)

    def get_current_response(block: bool = False) -> tuple:
        if not block:
            return None, None
        while True:
            context, response = get_message(block)
            if response is None:
                return None, None
            answered_id = getattr(response, "MessageIDBeingRespondedTo", None) or 0
            is_stale = 0 < answered_id < message_id
            if not is_stale:
                return context, response

    association.dimse.send_msg = send_numbered  # type: ignore[method-assign, assignment]
    association.dimse.get_msg = get_current_response  # type: ignore[method-assign]


def _associate(
    archive: Archive, caller: str, sop_classes: set[uid.UID], connection: _Connection
) -> Association:
    """Open an association for these SOP classes, or raise an error that says why that failed."""
    entity = AE(caller)
    entity.connection_timeout = entity.acse_timeout = entity.dimse_timeout = connection.timeout
    entity.network_timeout = None  # A slow terminal between two objects is no fault of the archive.
    for sop_class in sorted(sop_classes):
        entity.add_requested_context(
            sop_class, [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian]
        )
    with connection.exchange(), suppress(OSError, ValueError):  # The host has no address.
        association = entity.associate(
            archive.host,
            archive.port,
            ae_title=archive.title,
            evt_handlers=[(evt.EVT_CONN_OPEN, connection.on_open)],
        )
        if association.is_established:
            _keep_answers_for_the_sender(association)
            return association
    cause = "it cannot be reached; check the host and the port, and that the archive is running"
    if connection.socket and association.is_rejected:
        reason = getattr(association.acceptor.primitive, "reason_str", "no reason given").lower()
        cause = (
            f"it refused the association ({reason}); check its title, and have it admit ours, "
            f"{caller} (--from)"
        )
    elif connection.socket and association.rejected_contexts:
        cause = "it takes none of these kinds of object; have it accept storage from us"
    elif connection.socket:
        cause = "it did not answer as a DICOM archive does; check the port, and that it admits us"
    raise TransferError.at(archive, f"nothing was sent, since {cause}.")


def _store(association: Association, path: Path) -> tuple[Fate, str]:
    """Send one file by C-STORE. Returns its fate, and the reason for that if there is one."""
    try:
        response = association.send_c_store(path)
    except RuntimeError:  # The association ended before this one.
        return Fate.UNSENT, ""
    if "Status" not in response:
        association.abort()
        return Fate.UNKNOWN, "the connection was lost, or --timeout passed, before the answer"
    if response.Status == _DUPLICATE_STATUS:
        return Fate.STORED, f"the archive has it already, status {_DUPLICATE_STATUS:04X}"
    category = code_to_category(response.Status)
    _, meaning = STORAGE_SERVICE_CLASS_STATUS.get(response.Status, (category, ""))
    words = f"{meaning or category}, status {response.Status:04X}" if response.Status else ""
    return Fate.STORED if category in ("Success", "Warning") else Fate.REFUSED, words


def send(
    files: Sequence[tuple[Path, uid.UID]],
    archive: Archive,
    caller: str,
    timeout: float,
    report: Report,
) -> None:
    """Send files, each with its SOP class, in one association. ``timeout`` is in seconds.

    Once the association is open, ``report`` is called for every file, even after an interruption.
    """
    connection = _Connection(timeout)
    pending = list(files)
    association = _associate(archive, caller, {sop_class for _, sop_class in files}, connection)
    accepted = {context.abstract_syntax for context in association.accepted_contexts}
    under_way = False
    try:
        while pending and association.is_established:
            path, sop_class = pending[0]
            under_way = True
            refusal = Fate.REFUSED, f"the archive does not take {sop_class.name}"
            with connection.exchange():
                outcome = _store(association, path) if sop_class in accepted else refusal
            pending = pending[1:]
            under_way = False
            report(path, *outcome)
        with connection.exchange():
            association.release()
    finally:
        connection.cut()
        association.abort()
        for k, (path, _) in enumerate(pending):
            was_interrupted = under_way and k == 0
            report(path, Fate.UNKNOWN if was_interrupted else Fate.UNSENT, "")
