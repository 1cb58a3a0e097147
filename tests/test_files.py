"""Outputs appear whole or not at all."""

import pytest

from dualres_bids.errors import OutputError
from dualres_bids.files import publish
from tests import synthetic as syn


def test_publishing_is_all_or_nothing(tmp_path):
    a, seal = syn.write(tmp_path / "a", "old"), syn.write(tmp_path / "seal", "old")
    with pytest.raises(OutputError):
        publish({a: b"new", a / "b": b"new", seal: b"new"}, seal)
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == {"a": "old", "seal": "old"}
