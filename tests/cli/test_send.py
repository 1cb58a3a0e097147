"""``dualres send`` to archives on this machine that refuse, fail or hang up."""

import re
import socket
from contextlib import contextmanager

import pytest
from pydicom import uid
from pynetdicom import AE, AllStoragePresentationContexts, evt

from tests import dicom


@contextmanager
def archive(on_store, without=None):
    entity = AE("PACS")
    entity.require_called_aet = True
    entity.supported_contexts = [
        c for c in AllStoragePresentationContexts if c.abstract_syntax != without
    ]
    handlers = [(evt.EVT_C_STORE, on_store)]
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
