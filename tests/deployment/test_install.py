"""The package installs and runs outside the checkout, with whatever versions pip picks."""

import sys
import tarfile

import pytest

from .images import ROOT, run


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_new_environment_runs_the_demo(source, tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)  # It could lead to the checkout.
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)  # Built from the sdist.
        (package,), (sdist,) = tmp_path.glob("*.whl"), tmp_path.glob("*.tar.gz")
        with tarfile.open(sdist) as archive:
            assert any(name.endswith("templates/viewer/viewer.js") for name in archive.getnames())
    run(sys.executable, "-m", "venv", tmp_path / "env")
    run(tmp_path / "env/bin/pip", "install", package, cwd=tmp_path)
    assert "sub-02.html" in run(tmp_path / "env/bin/dualres", "demo", "demo", cwd=tmp_path)
    assert list((tmp_path / "env").glob("lib/*/site-packages/dualres_bids/*/cerebra/COPYING"))
    assert "startViewers" in (tmp_path / "demo/out/sub-01.html").read_text()
