"""Outputs appear whole or not at all."""

import errno
import os
import time
from pathlib import Path

import pytest

from dualres_bids import files
from dualres_bids.errors import OutputError
from dualres_bids.files import publish
from tests import synthetic as syn


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_a_failure_to_write_leaves_the_older_results(tmp_path):
    a = syn.write(tmp_path / "a", "old")
    seal = syn.write(tmp_path / "seal", "old")
    with pytest.raises(OutputError):
        publish({a: b"new", a / "b": b"new", seal: b"new"}, seal)
    assert contents(tmp_path) == {"a": "old", "seal": "old"}


@pytest.mark.parametrize(
    ("failing", "left"),
    [
        ("a", {"a": "old", "b": "old"}),
        ("b", {"a": "new", "b": "old"}),
        ("seal", {"a": "new", "b": "new"}),
    ],
)
def test_publishing_is_all_or_nothing(tmp_path, monkeypatch, failing, left):
    """Whichever rename fails, no seal vouches for what is left."""
    targets = [syn.write(tmp_path / name, "old") for name in ("seal", "a", "b")]
    replace = Path.replace

    def replace_or_fail(source, target):
        if target.name == failing:
            raise OSError(errno.EIO, "Input/output error")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", replace_or_fail)
    with pytest.raises(OutputError):
        publish(dict.fromkeys(targets, b"new"), tmp_path / "seal")
    assert contents(tmp_path) == left


def test_a_remembered_digest_follows_a_change_that_keeps_size_and_time(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_CLOCK_TICK_SECONDS", 0.05)
    monkeypatch.setattr(files, "_LARGE_BYTES", 0)
    (path := tmp_path / "image").write_bytes(b"left")
    time.sleep(0.1)
    before, state = files.digest_of(path), path.stat()
    path.write_bytes(b"rite")
    os.utime(path, ns=(state.st_atime_ns, state.st_mtime_ns))
    assert (before, files.digest_of(path)) == (files.digest_of(b"left"), files.digest_of(b"rite"))
