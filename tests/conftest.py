import gc
import json
import os
import signal
import socket
import subprocess
import time
import urllib.request
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import pytest
from filelock import FileLock
from threadpoolctl import threadpool_limits

from dualres_bids.cli import app, tools
from tests import dicom, synthetic
from tests.browser import visit  # noqa: F401
from tests.patient import write_patient


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"demo", "patient_fit", "three_tasks", "first_run", "own_exam"} & set(
            getattr(item, "fixturenames", ())
        ):
            item.add_marker(pytest.mark.slow)


def pytest_configure():
    # A shell's background job ignores Ctrl-C, and so would every program that a test starts.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    gc.freeze()  # Nipype collects garbage before every job, and would walk all of pytest's objects.


@pytest.fixture(scope="session", autouse=True)
def isolated(tmp_path_factory):
    """No test reaches the network or the user's caches: downloads meet a closed local port."""
    with socket.socket() as closed, pytest.MonkeyPatch.context() as patch, threadpool_limits(1):
        closed.bind(("127.0.0.1", 0))
        for name in ("https_proxy", "HTTPS_PROXY"):
            patch.setenv(name, f"http://127.0.0.1:{closed.getsockname()[1]}")
        for name in ("no_proxy", "NO_PROXY"):
            patch.setenv(name, "localhost,127.0.0.1")
        patch.setenv("TEMPLATEFLOW_HOME", str(tmp_path_factory.mktemp("templateflow")))
        yield


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("DUALRES_TEST_DATA")
    if not folder:
        pytest.skip("DUALRES_TEST_DATA does not name the folder of real data")
    return Path(folder).resolve()


def runner(main, capsys):
    def run(*arguments, code=0, names=False):
        """Unless a test asks for ``names``, no second is spent on matching an atlas."""
        labels = main is app.main or arguments[0] == "fit" or "--anat" in arguments
        arguments += ("--no-names",) if labels and not names else ()
        capsys.readouterr()
        found = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert found == code, err
        assert "Traceback" not in out + err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def dualres(capsys):
    """Run ``dualres``, and check its exit code."""
    return runner(tools.main, capsys)


@pytest.fixture
def bids_app(capsys):
    """Run ``dualres-bids``, and check its exit code."""
    return runner(app.main, capsys)


@pytest.fixture(scope="session")
def pair(tmp_path_factory):
    """A fine and a coarse z map of one truth."""
    folder = tmp_path_factory.mktemp("pair")
    grids = {"fine": (synthetic.FINE, (0, 0, 8)), "coarse": (synthetic.COARSE, (5, 0, 0))}
    return [
        synthetic.save(synthetic.zmap(edges, degrees=degrees), folder / f"{name}.nii.gz")
        for name, (edges, degrees) in grids.items()
    ]


@pytest.fixture
def fit(dualres, tmp_path):
    """Fit images or files without a report; return the summary, with the prefix added.

    It takes few draws, which is enough for all but a test of the variance; that gives ``nsave``.
    """
    prefixes = (tmp_path / "out" / f"fit{k}" for k in range(100))

    def run(*images, options=(), nsave=synthetic.FEW[1]):
        prefix = next(prefixes)
        paths = [
            each
            if isinstance(each, Path)
            else synthetic.save(each, tmp_path / f"{prefix.name}-{k}.nii")
            for k, each in enumerate(images)
        ]
        others = ["--stdres", *paths[1:]] if paths[1:] else []
        quick = ["--no-report", "--threads", 1] + ["--nsave", nsave] * bool(nsave)
        dualres("fit", "--highres", paths[0], *others, "-o", prefix, *quick, *options)
        return {**synthetic.read(f"{prefix}_summary.json"), "prefix": prefix}

    return run


@pytest.fixture(scope="session")
def once(tmp_path_factory, worker_id):
    """Run a command into a named folder, unless one of pytest's other processes has."""
    root = tmp_path_factory.getbasetemp()
    root = root if worker_id == "master" else root.parent

    def run(name, arguments, program="dualres"):
        with FileLock(root / f"{name}.lock"):
            if not (root / f"{name}.done").exists():
                result = synthetic.spawn(program, *arguments(root / name))
                assert result.returncode == 0, result.stderr
                (root / f"{name}.done").touch()
        return root / name

    return run


@pytest.fixture(scope="session")
def demo(once):
    return once("demo", lambda folder: ["demo", folder])


@pytest.fixture(scope="session")
def patient(real_data):
    return [real_data / f"patient01/patient01_{kind}res_zstat.nii.gz" for kind in ("high", "std")]


@pytest.fixture(scope="session")
def patient_fit(patient, once):
    """Patient 1 at the paper's kernel, with a report."""
    line = ["fit", "--highres", patient[0], "--stdres", patient[1]]
    line += ["--covariance", 0.887, 0.135, 1, "--neighborhood", 6.9]
    return once("patient", lambda folder: [*line, "--output", folder / "p1"]) / "p1"


@pytest.fixture(scope="session")
def marker_fit(once, tmp_path_factory):
    """A stored fit without an anatomy, which responds on the left."""
    path = synthetic.save(dicom.marker_map(), tmp_path_factory.mktemp("marker") / "z.nii")
    line = ["fit", "--highres", path, "--no-report", *synthetic.FEW]
    return once("marker", lambda folder: [*line, "--output", folder / "x"]) / "x"


@pytest.fixture
def on_source(dualres, marker_fit, tmp_path):
    """Copy that fit onto dcm2niix's image of a DICOM series, which ``alter`` may first change."""

    def run(source, *options, alter=lambda image: image):
        anat, prefix = tmp_path / "anat" / "t1w.nii", tmp_path / "fits" / "marker"
        image = alter(nib.load(dicom.converted(source, anat), mmap=False))
        altered = synthetic.save(image, anat.with_name("used.nii"))
        anat.unlink()
        dualres("threshold", marker_fit, "--anat", altered, "-o", prefix, "--no-report", *options)
        return prefix

    return run


@pytest.fixture(scope="session")
def three_tasks(once, tmp_path_factory):
    """The app's output for the patient of tests/patient.py. Copy it before you change it."""

    def line(folder):
        maps = write_patient(tmp_path_factory.mktemp("maps"))
        return [maps, folder, "participant", "--nprocs", 1, *synthetic.FEW]

    return once("three-tasks", line, "dualres-bids")


@pytest.fixture
def orthanc(tmp_path):
    """A real Orthanc's DICOM port, and a function that asks it over HTTP."""
    with socket.socket() as a, socket.socket() as b:
        for each in (a, b):
            each.bind(("127.0.0.1", 0))
        port, http = (each.getsockname()[1] for each in (a, b))
    store = str(tmp_path / "orthanc")
    settings = {"DicomPort": port, "HttpPort": http, "RemoteAccessAllowed": False}
    settings |= {"StorageDirectory": store, "IndexDirectory": store, "SyncStorageArea": False}
    line = [dicom.tool("Orthanc"), synthetic.write(tmp_path / "orthanc.json", settings)]

    def ask(path):
        with urllib.request.urlopen(f"http://127.0.0.1:{http}/{path}") as answer:
            return json.load(answer)

    with subprocess.Popen(line, stderr=subprocess.DEVNULL) as server:
        try:
            for _ in range(300):
                with suppress(OSError):
                    ask("system")
                    break
                time.sleep(0.1)
            yield port, ask
        finally:
            server.kill()
