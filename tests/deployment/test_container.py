"""The image, as a non-root user with no network, on a writable root and on a read-only one."""

import json
import os
import shutil
import tarfile
from collections import Counter

import pytest

from tests import dicom
from tests import synthetic as syn

from . import images
from .images import IMAGE, USER, run


@pytest.fixture(scope="module")
def image(shared):
    images.build(shared)
    return json.loads(run("podman", "image", "inspect", IMAGE))[0]


@pytest.fixture(params=["buildah", "ch-run"])
def inside(request, image, shared):
    """Run a command in the image, with /mnt as its only writable mount and /media as its input."""
    source, output = shared / "input", shared / request.param / request.node.originalname
    source.mkdir(exist_ok=True)
    output.mkdir(parents=True)
    os.chown(output, USER, USER)
    offline = ["unshare", "--net"]
    if request.param == "buildah":
        container = run("buildah", "from", "--pull-never", IMAGE)
        request.addfinalizer(lambda: run("buildah", "rm", container))
        root = run("buildah", "mount", container)
        mounts = ["-v", f"{source}:/media:ro", "-v", f"{output}:/mnt"]
        start = [
            "buildah",
            "run",
            "--isolation",
            "chroot",
            "--user",
            f"{USER}:{USER}",
            *mounts,
            container,
        ]
    else:
        root = output.with_suffix(".root")
        environment = images.unpack(root)
        user = ["setpriv", f"--reuid={USER}", f"--regid={USER}", "--clear-groups"]
        mounts = ["-b", f"{source}:/media", "-b", f"{output}:/mnt"]
        clean = ["env", "-i", "USER=nobody", "HOME=/nonexistent", "PATH=/usr/bin:/bin"]
        start = [
            *user,
            *clean,
            "ch-run",
            "--no-passwd",
            "--private-tmp",
            *environment,
            *mounts,
            root,
        ]
    yield (lambda *line: run(*offline, *start, "--", *line)), source, output
    assert run("find", root, "-user", USER, "-not", "-path", f"{root}/tmp/*") == ""


def test_the_image(image):
    print(f"\nImage size: {image['Size'] / 1e6:.0f} MB")
    assert image["Size"] < 1e9
    assert image["Config"]["Entrypoint"] == ["dualres-bids"]
    assert image["Labels"]["org.opencontainers.image.title"] == "dualres-bids"


def test_the_demo(inside):
    call, _, output = inside
    assert call("id", "-u") == str(USER)
    assert call("dualres", "--version").endswith(f"+g{images.COMMIT[:7]}")
    assert "sub-02.html" in call("dualres", "demo", "/mnt")
    assert (output / "out/sub-01.html").stat().st_uid == USER


def test_from_the_scanners_files(inside):
    call, source, output = inside
    blocks = 'blocks = [["rest", 16], ["hand", 16]]\nrepeat = 4'
    syn.write(source / "site.toml", f'[tasks.hand]\nseries = "hand*"\n{blocks}\n')
    call("dualres", "demo", "--scanner", "/mnt/scanner")
    for command in ("import", "exam"):
        call(
            "dualres", command, "/mnt/scanner", f"/mnt/{command}", "--protocol", "/media/site.toml"
        )
    assert len(list(output.glob("import/sub-01/func/*_bold.nii"))) == 2
    assert (output / "exam/dicom/sub-01/report/0001.dcm").exists()


def test_patient_1(inside, patient):
    call, source, output = inside
    func = source / "p1/sub-01/func"
    func.mkdir(parents=True, exist_ok=True)
    for label, path in zip("ab", patient, strict=True):
        shutil.copyfile(path, func / f"sub-01_task-t_acq-{label}_{syn.MAP}")
    call("dualres-bids", "/media/p1", "/mnt/out", "participant", "--covariance", 0.887, 0.135, 1)
    assert syn.values(next(output.rglob("*effect*.gz"))).max() == pytest.approx(5.857, abs=0.005)


def test_real_raw_runs(inside, real_data):
    call, source, output = inside
    if not (source / "repeats").exists():
        shutil.copytree(real_data / "repeats/sub-01", source / "repeats/sub-01")
        with tarfile.open(real_data / "repeats/sourcedata/T1w_dicom.tar.xz") as archive:
            archive.extractall(source / "dicom", filter="data")
        dicom.compress(source / "dicom/T1w", "1.2.840.10008.1.2.4.70")
    line = ["participant", "--contrast", "living", "--dicom", "/media/dicom"]
    call("dualres-bids", "/media/repeats", "/mnt/out", *line)
    counts = Counter(path.parent.name for path in output.glob("out/dicom/sub-01/*/*.dcm"))
    assert min(counts.pop("captures-axial"), counts.pop("captures-coronal")) > 30
    assert counts == {"mr-1": 176, "captures": 176, "segmentation": 1, "report": 1, "surface": 5}
    summary = syn.read(next(output.rglob("*summary.json")))
    assert summary["ClearSignal"]
    assert len(summary["Quality"]) == 4
    assert (syn.values(next(output.rglob("*desc-navigation_dseg.nii.gz"))) == 1).any()


def test_a_first_level_model_in_a_template_space_under_multiproc(inside):
    from tests.fmriprep import write_fmriprep

    call, source, output = inside
    if not (source / "bold").exists():
        write_fmriprep(source / "bold", "MNI152NLin6Asym")
    line = ["/media/bold/raw", "/mnt/out", "participant", "-d", "/media/bold/prep"]
    call("dualres-bids", *line, "--plugin", "MultiProc", "--omp-nthreads", 1, "-w", "/mnt/work")
    assert (output / "out/sub-01.html").read_text().count('class="fit"') == 2
