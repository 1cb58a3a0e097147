"""The real SIF, built and run by a user without privileges, against the same runs without it."""

import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

from dualres_bids.simulation.demo import write_dataset
from tests import hosts
from tests import synthetic as syn

from . import apptainer, images
from .images import run

ONE = "participant", "--participant-label", "01", "--task", "reading", "--no-names"
SUBJECTS = [f"{number:02d}" for number in range(1, 21)]
KILLED = 7


@pytest.fixture(scope="module")
def user(shared):
    with apptainer.new_user(shared / "home") as user:
        yield user


@pytest.fixture(scope="module")
def sif(user, shared):
    (shared / "build").mkdir()
    path = apptainer.build(user, shared / "build")
    print(f"\nSIF size: {path.stat().st_size / 1e6:.0f} MB")
    return path


@pytest.fixture(scope="module")
def data(user):
    """A folder that Apptainer does not bind by itself, as it does the home and /tmp."""
    with tempfile.TemporaryDirectory(dir="/srv") as name:
        write_dataset(Path(name, "raw"))
        yield user.own(Path(name))


@pytest.fixture(scope="module")
def native(data, shared):
    run(syn.program("dualres-bids"), data / "raw", shared / "native", *ONE)
    return shared / "native"


def lesion_of(output, subject):
    (summary,) = output.glob(f"sub-{subject}/func/*_summary.json")
    return syn.read(summary)["Lesion"]


def check_same(output, native, subject="01"):
    """The same maps within 1e-4, and the same lesion distance."""
    found, maps = (
        sorted(path.relative_to(root) for path in root.glob(f"sub-{subject}/func/*.nii.gz"))
        for root in (output, native)
    )
    assert found == maps and any("stat-effect" in path.name for path in maps)
    worst = max(np.abs(syn.values(output / p) - syn.values(native / p)).max() for p in maps)
    lesion, expected = (lesion_of(root, subject) for root in (output, native))
    print(
        f"\n{len(maps)} maps differ by up to {worst:.1e}; the lesion is {lesion['Distance']} mm off"
    )
    assert worst < 1e-4
    assert lesion == expected and lesion["Distance"] is not None


def refusal(user, *line):
    done = subprocess.run(user.line(*line), cwd=user.home, capture_output=True, text=True)
    assert done.returncode == 73, done.stderr
    assert "Fitting" not in done.stdout + done.stderr
    return done.stderr


def test_the_manuals_command(user, sif, data, native):
    out = data / "out"
    user.run("apptainer", "run", "--cleanenv", "--bind", data, sif, data / "raw", out, *ONE)
    check_same(out, native)
    assert (out / "sub-01.html").owner() == apptainer.NAME
    assert user.run("apptainer", "exec", sif, "find", "/opt/dualres", "-name", "labels.nii.gz")
    (maker,) = syn.read(out / "dataset_description.json")["GeneratedBy"]
    tag = f"dualres-bids:{maker['Version'].replace('+', '-')}"
    assert maker["Container"] == {"Type": "apptainer", "Tag": tag} and "-g" in tag


def test_containall(user, sif, data, native):
    start = "apptainer", "run", "--containall", "--bind", data, sif, data / "raw"
    assert "would vanish" in refusal(user, *start, "out", *ONE)
    error = refusal(user, *start, data / "contained", *ONE)
    estimate = re.search(r"needs about (\d+) MB here, but 6\d MB are free; give -w", error)
    user.run(*start, data / "contained", *ONE, "-w", data / "work")
    check_same(data / "contained", native)
    kept = sum(path.stat().st_size for path in (data / "work").rglob("*")) / 1e6
    print(f"The work folder holds {kept:.0f} MB, and {estimate[1]} MB were estimated")
    assert kept < int(estimate[1]) < 2 * kept


def test_which_outputs_are_kept(user, sif, data):
    def is_refused(output, *options):
        line = user.line("apptainer", "run", *options, sif, "/raw", output, "group")
        done = subprocess.run(line, cwd=user.home, capture_output=True, text=True)
        assert done.returncode in (18, 73), done.stderr  # The first: it holds no fit.
        return "would vanish" in done.stderr

    assert is_refused(data / "unbound", "--writable-tmpfs")
    assert is_refused("/tmp/out", "--containall")
    assert not is_refused("/tmp/out", "--containall", "--workdir", user.own(data / "session"))
    assert not is_refused("out")


def test_an_exam_with_its_export_under_containall(user, sif, data):
    blocks = 'blocks = [["rest", 16], ["hand", 16]]\nrepeat = 4'
    protocol = syn.write(data / "site.toml", f'[tasks.hand]\nseries = "hand*"\n{blocks}\n')
    options = "--containall", "--workdir", user.own(data / "session"), "--bind", data
    dualres = "apptainer", "exec", *options, sif, "dualres"
    user.run(*dualres, "demo", "--scanner", data / "scanner")
    user.run(
        *dualres, "exam", data / "scanner", data / "exam", "--protocol", protocol, "--no-names"
    )
    assert (data / "exam/dicom/sub-01/report/0001.dcm").exists()


def test_a_poisoned_home_without_cleanenv(user, sif, data, native, shared):
    home = shared / "poisoned"
    variables = hosts.poison_libraries(home) | hosts.poison_python(home)
    syn.write(home / "nipype.cfg", hosts.NIPYPE)
    user.own(home)
    before = set(home.rglob("*"))
    # Apptainer itself needs a temporary folder.
    variables["APPTAINERENV_TMPDIR"] = variables.pop("TMPDIR")
    start = "--home", home, "--bind", data, sif
    user.run(
        "apptainer", "run", *start, data / "raw", data / "poisoned", *ONE, cwd=home, **variables
    )
    check_same(data / "poisoned", native)
    assert {path.relative_to(home).parts[0] for path in set(home.rglob("*")) - before} <= {
        ".apptainer"
    }
    # The queue plugins' jobs start Python itself.
    code = "import numpy; print(numpy.__file__)"
    variables.pop("PYTHONIOENCODING")
    found = user.run("apptainer", "exec", *start, "python", "-c", code, cwd=data, **variables)
    assert found.startswith("/opt/dualres/")


@pytest.fixture(scope="module")
def study(data, user):
    """Maps in the derivatives of a raw dataset, which has the lesions. The last are linked."""
    root = data / "study"
    maps = syn.write_maps(root / "derivatives/maps", SUBJECTS)
    syn.write(root / "dataset_description.json", {"Name": "study", "BIDSVersion": "1.10.0"})
    anatomy = syn.anatomy()
    lesion = np.zeros(anatomy.shape, np.uint8)
    lesion[28:32, 16:20, 15:19] = 1
    for subject in SUBJECTS:
        stem = f"sub-{subject}/anat/sub-{subject}"
        syn.save(anatomy, root / f"{stem}_T1w.nii.gz")
        syn.save(syn.image_of(lesion, anatomy.affine), root / f"{stem}_label-lesion_roi.nii.gz")
    (data / "archive").mkdir()
    (maps / "sub-20").symlink_to((maps / "sub-20").rename(data / "archive/sub-20"))
    user.own(data)
    return root


def test_twenty_subjects_as_a_job_array(slurm, user, sif, data, study, shared):
    maps, out, work = study / "derivatives/maps", study / "derivatives/out", data / "a,b/work"
    script = shutil.copy(images.ROOT / "singularity/array.sbatch", user.home)
    logs, quick = user.own(shared / "logs"), [*syn.FEW, "--no-names"]

    def slurm_command(*line):
        return user.run(*line, cwd=logs, SLURM_CONF=slurm, DUALRES_IMAGE=sif)

    def submit(tasks):
        sizes = f"--array={tasks}", "--cpus-per-task=1", "--mem=2G"
        return slurm_command("sbatch", "--parsable", *sizes, script, maps, out, "-w", work, *quick)

    def wait(is_reached):
        while slurm_command("squeue", "--noheader") and not is_reached():
            time.sleep(0.5)

    def tabulated():
        user.run("apptainer", "run", "--cleanenv", "--bind", data, sif, maps, out, "group")
        return [row for row in syn.rows(out / "group.tsv") if row["discoveries"].isdigit()]

    def prepared():
        return list(work.glob(f"*/sub-{KILLED:02d}/*/prepare/result_*"))

    job = submit("1-20")
    wait(prepared)
    assert prepared(), "".join(path.read_text() for path in logs.glob("slurm-*"))
    slurm_command("scancel", "--signal=KILL", "--full", f"{job}_{KILLED}")
    wait(lambda: False)
    printed = "".join(path.read_text() for path in logs.glob("slurm-*"))
    assert printed.count("1 of 1 subjects finished") == len(tabulated()) == 19, printed

    (first_step,) = (path.with_name("data.npz") for path in prepared())
    made = first_step.stat().st_mtime_ns
    submit(KILLED)
    wait(lambda: False)
    assert first_step.stat().st_mtime_ns == made
    rows, page = tabulated(), (out / "group.html").read_text()
    assert [row["participant_id"] for row in rows] == [f"sub-{label}" for label in SUBJECTS]
    assert all(row["participant_id"] in page for row in rows)
    assert all(row["lesion_distance_mm"] != "n/a" for row in rows)

    labels = SUBJECTS[KILLED - 1], SUBJECTS[-1]
    line = "participant", "--participant-label", *labels, *quick
    run(syn.program("dualres-bids"), maps, shared / "native-array", *line)
    for label in labels:
        check_same(out, shared / "native-array", label)
