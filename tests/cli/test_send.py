"""``dualres send`` to archives on this machine that refuse, fail or hang up."""

import re
import socket
import threading
import time
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from pydicom import uid
from pynetdicom import AE, AllStoragePresentationContexts, Association, evt
from pynetdicom.dimse_primitives import C_STORE

from dualres_bids.errors import TransferError
from dualres_bids.images.dicom.sending import Archive, Fate, send
from dualres_bids.images.dicom.study import encoded, new_uid
from dualres_bids.simulation.dicom import series_of, visit
from tests import dicom


@contextmanager
def archive(on_store, without=None, more=()):
    entity = AE("PACS")
    entity.require_called_aet = True
    entity.supported_contexts = [
        c for c in AllStoragePresentationContexts if c.abstract_syntax != without
    ]
    handlers = [(evt.EVT_C_STORE, on_store), *more]
    server = entity.start_server(("127.0.0.1", 0), block=False, evt_handlers=handlers)
    try:
        yield f"127.0.0.1:{server.server_address[1]}"
    finally:
        server.shutdown()


@pytest.fixture
def export(dualres, on_source, tmp_path):
    source = dicom.write_source(tmp_path / "t1", *dicom.small_head())
    dualres("export", on_source(source), "--dicom", source, "-o", tmp_path / "export")
    return tmp_path / "export"


def fates(printed):
    return re.findall(r"\.dcm: (stored|refused|unconfirmed|not sent)", printed.out)


def test_every_failure_says_what_arrived(dualres, export):
    arrived, total = [], len(list(export.glob("*/*")))

    def hang_up(event):
        arrived.append(event.request.AffectedSOPInstanceUID)
        if len(arrived) == 20:
            event.assoc.dul.socket.socket.shutdown(socket.SHUT_RDWR)
        return 0

    with archive(hang_up) as address:
        printed = dualres("send", export, "--to", f"OTHER@{address}", code=69)
        assert "nothing was sent, since it refused the association (called ae" in printed.err
        printed = dualres("send", export, "--to", f"PACS@{address}", code=69)
        assert fates(printed) == ["stored"] * 19 + ["unconfirmed"] + ["not sent"] * (total - 20)
        assert f"19 stored, 1 unconfirmed, {total - 20} not sent" in printed.err
        assert fates(dualres("send", export, "--to", f"PACS@{address}")) == ["stored"] * total
    assert len(set(arrived)) == total
    assert "cannot be reached" in dualres("send", export, "--to", f"PACS@{address}", code=69).err

    def full(event):
        return 0xA700 if event.dataset.Modality == "DOC" else 0

    with archive(full, without=uid.SegmentationStorage) as address:
        printed = dualres("send", export, "--to", f"PACS@{address}", code=69)
    assert "segmentation/0001.dcm: refused (the archive does not take Segmentation" in printed.out
    assert "report/0001.dcm: refused (Refused: Out of Resources" in printed.out
    assert f"{total - 2} stored, 2 refused" in printed.err

    assert "AET@HOST:PORT" in dualres("send", export, "--to", address, code=64).err
    for name in ("mr-1/0024.dcm", "report/0001.dcm", "segmentation/0001.dcm"):
        content = (export / name).read_bytes()
        (export / name).write_bytes(content[:-100])
        if name.startswith("segmentation"):
            (export / name).unlink()
        assert "not one whole" in dualres("send", export, "--to", f"PACS@{address}", code=65).err
        (export / name).write_bytes(content)
    assert (
        "other files" in dualres("send", export.parent / "t1", "--to", f"P@{address}", code=65).err
    )


@pytest.mark.parametrize("status", [0x0001, 0x0107, 0xB000, 0xB010])
def test_any_warning_is_stored(dualres, export, status):
    with archive(lambda event: status) as address:
        printed = dualres("send", export, "--to", f"PACS@{address}")
    assert set(fates(printed)) == {"stored"} and f"status {status:04X}" in printed.out


def test_a_second_send_finishes_the_first_where_duplicates_are_refused(dualres, export):
    stored, hang_ups = set(), [10]

    def once_each(event):
        if len(stored) in hang_ups:
            hang_ups.clear()
            event.assoc.dul.socket.socket.shutdown(socket.SHUT_RDWR)
            return 0xA700
        if event.request.AffectedSOPInstanceUID in stored:
            return 0x0111
        stored.add(event.request.AffectedSOPInstanceUID)
        return 0

    with archive(once_each) as address:
        dualres("send", export, "--to", f"PACS@{address}", code=69)
        printed = dualres("send", export, "--to", f"PACS@{address}")
    assert printed.out.count("the archive has it already") == 10
    assert len(stored) == len(list(export.glob("*/*")))


def test_no_answer_is_lost_to_the_reactor_of_a_busy_machine(dualres, export, monkeypatch):
    """The reactor is let run on, as it does when a C-STORE sees its last pause."""
    monkeypatch.setattr(Association, "_is_paused", property(lambda _: True, lambda *_: None), False)
    real_associate = AE.associate

    def associate(*arguments, **options):
        link = real_associate(*arguments, **options)
        link._reactor_checkpoint.clear = lambda: None
        send_message = link.dimse.send_msg
        link.dimse.send_msg = lambda *message: (send_message(*message), time.sleep(0.02))
        return link

    monkeypatch.setattr(AE, "associate", associate)
    with archive(lambda event: 0) as address:
        printed = dualres("send", export, "--to", f"PACS@{address}", "--timeout", 5)
    assert set(fates(printed)) == {"stored"}


@pytest.mark.parametrize(
    ("stage", "expected"),
    [
        ("greeting", []),
        ("object", [Fate.UNKNOWN]),
        ("answer", [Fate.UNKNOWN]),
        ("release", [Fate.STORED]),
    ],
)
def test_an_archive_that_freezes_is_left(tmp_path, stage, expected):
    """It stops reading, or stops within a message of its own, until the test is over."""
    series = visit("Phantom", "1")
    series.SeriesInstanceUID = new_uid()
    (made,) = series_of(series, np.ones((3000, 3000, 1)), np.eye(4), False)
    (path := tmp_path / "large.dcm").write_bytes(encoded(made))
    over, reported = threading.Event(), []

    def on_data(event):
        pdu = {1: "greeting", 4: "object", 5: "release"}.get(event.data[0])
        if pdu == stage:
            freeze(event, speaks=stage != "object")

    def freeze(event, speaks=True):
        if speaks:
            event.assoc.dul.socket.socket.send(b"\x04\x00\x00\x00\x10\x00")
        over.wait()

    def on_store(event):
        if stage == "answer":
            freeze(event)
        return 0

    def sender():
        with suppress(TransferError):
            files, where = [(path, made.SOPClassUID)], Archive.parse(f"PACS@{address}")
            timeout = 5 if stage == "release" else 1
            send(files, where, "US", timeout, lambda _, fate, __: reported.append(fate))

    with archive(on_store, more=[(evt.EVT_DATA_RECV, on_data)]) as address:
        (thread := threading.Thread(target=sender, daemon=True)).start()
        thread.join(120)
        has_ended = not thread.is_alive()
        over.set()
    assert has_ended and reported == expected


def test_a_repeated_answer_does_not_stand_for_the_next_object(dualres, export):
    answered = []

    def twice_then_full(event):
        if answered:
            return 0xA700
        answered.append(answer := C_STORE())
        answer.MessageIDBeingRespondedTo, answer.Status = event.request.MessageID, 0
        event.assoc.dimse.send_msg(answer, event.context.context_id)
        return 0

    with archive(twice_then_full) as address:
        printed = dualres("send", export, "--to", f"PACS@{address}", code=69)
    assert fates(printed).count("stored") == 1
