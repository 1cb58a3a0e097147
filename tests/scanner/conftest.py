import pytest

from tests import heap

from .makers import Scanner


@pytest.fixture
def imported(dualres, tmp_path):
    def run(source, *options, text=heap.PROTOCOL, code=0, out=tmp_path / "raw"):
        line = [source, out, "--protocol", heap.protocol(tmp_path, text), *options]
        printed = dualres("import", *line, code=code)
        assert not [w for w in ("Phantom", "Ovoid", heap.NUMBER) if w in printed.out + printed.err]
        return printed

    return run


@pytest.fixture
def scanner(tmp_path, imported):
    return Scanner(tmp_path, imported)
