"""Filter files."""

import pytest

from dualres_bids.datasets.layout.selection import read_filters
from dualres_bids.errors import DataError
from tests.synthetic import write


@pytest.mark.parametrize("content", [{"blod": {}}, {"bold": {"acqu": "a"}}, {"bold": {"run": 1.5}}])
def test_doubtful_filters_are_refused(tmp_path, content):
    with pytest.raises(DataError, match=r"f\.json"):
        read_filters(write(tmp_path / "f.json", content))
