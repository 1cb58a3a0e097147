"""The third release, as a yardstick. It swings with the machine just as today's code does."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

COMMIT = "71a3beb"
ROOT = Path(__file__).parents[2]


def checkout(folder):
    """Unpack its package into ``folder``, and return the environment in which commands run it."""
    line = ["git", "-C", ROOT, "archive", COMMIT, "dualres_bids"]
    archive = subprocess.run(line, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"The benchmark needs commit {COMMIT}; run it in a full clone.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    atlas = "dualres_bids/datasets/cerebra"
    shutil.copytree(ROOT / atlas, folder / atlas, dirs_exist_ok=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    environment = {"PYTHONPATH": str(folder)}
    asked = [sys.executable, "-P", "-c", "import dualres_bids; print(dualres_bids.__file__)"]
    where = subprocess.check_output(asked, env=os.environ | environment, text=True)
    assert Path(where.strip()).is_relative_to(folder)
    return environment
