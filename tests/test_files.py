"""Outputs appear whole or not at all."""

import os
import time

import pytest

from dualres_bids import files
from dualres_bids.errors import OutputError
from dualres_bids.files import publish
from tests import synthetic as syn


def test_publishing_is_all_or_nothing(tmp_path):
    a, seal = syn.write(tmp_path / "a", "old"), syn.write(tmp_path / "seal", "old")
    with pytest.raises(OutputError):
        publish({a: b"new", a / "b": b"new", seal: b"new"}, seal)
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == {"a": "old", "seal": "old"}


def test_a_remembered_digest_follows_a_change_that_keeps_size_and_time(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_COARSEST_CLOCK", 0.05)
    monkeypatch.setattr(files, "_LARGE_BYTES", 0)
    (path := tmp_path / "image").write_bytes(b"left")
    time.sleep(0.1)
    before, state = files.digest_of(path), path.stat()
    path.write_bytes(b"rite")
    os.utime(path, ns=(state.st_atime_ns, state.st_mtime_ns))
    assert (before, files.digest_of(path)) == (files.digest_of(b"left"), files.digest_of(b"rite"))
