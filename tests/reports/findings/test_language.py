"""Whether language tasks agree on a side."""

import pytest

from dualres_bids.clinical.sides import Side
from dualres_bids.reports.findings.language import verdict


@pytest.mark.parametrize(
    ("sides", "words"),
    [
        ([("left", True), ("left", True)], "they agree: left"),
        (
            [("left", True), ("left", False), (None, False)],
            "the 2 with a side agree: probably left",
        ),
        ([("left", True), ("both", True)], "they differ in part"),
        ([("left", True), ("left", True), ("right", False)], "they disagree"),
        ([("left", True), (None, False)], "only one task gives a side"),
    ],
)
def test_agreement_is_no_firmer_than_its_weakest_task(sides, words):
    assert verdict([Side("region", *each) for each in sides]) == words
