"""One label, one person, one command at a time."""

import gzip
import os
import shutil
import signal

import psutil
import pydicom
import pytest

from dualres_bids.exam.console import Console
from dualres_bids.exam.folder import SubjectFolder
from tests import heap, patient, raw, tiny
from tests import synthetic as syn

from .conftest import Visit, contents, start, wait_for, write_visit

QUICK = ("participant", "--nprocs", 1, "--no-report", *syn.FEW)


def test_two_imports_at_once_never_mix_their_patients(dualres, tmp_path):
    first = heap.Heap(tmp_path / "a").add(5, "motor", 32)
    second = heap.Heap(tmp_path / "b", "Phantom^Cubic", "T-1").add(6, "motor", 32)
    out, site = tmp_path / "raw", heap.protocol(tmp_path)
    both = [start("import", each.folder, out, "--protocol", site) for each in (first, second)]
    errors = [process.communicate()[1] for process in both]
    codes = [process.returncode for process in both]
    assert sorted(codes) == [0, 73], errors
    assert "is another exam" in errors[codes.index(73)]
    winner = codes.index(0)
    dualres("import", (first, second)[winner].folder, out, "--protocol", site)
    (run,) = out.glob("sub-01/func/*_bold.nii")
    assert f"run-{5 + winner}" in run.name


def test_the_same_study_under_another_name_is_refused(dualres, tmp_path):
    scans = heap.Heap(tmp_path / "scanner").add(5, "motor", 32)
    line = ["import", scans.folder, tmp_path / "raw", "--protocol", heap.protocol(tmp_path)]
    dualres(*line)
    before = contents(tmp_path / "raw")
    for path in scans.files[5]:
        dataset = pydicom.dcmread(path)
        dataset.PatientID = "T-2"
        dataset.save_as(path)
    assert "of another name, ID" in dualres(*line, code=73).err
    assert contents(tmp_path / "raw") == before


def test_a_second_command_waits_and_says_for_whom(bids_app, dualres, tmp_path):
    out = tmp_path / "out"
    bids_app(syn.write_maps(tmp_path / "in", ["01", "02"]), out, *QUICK)
    first, second = sorted(out.glob("sub-*/func/*_fit.npz"))
    with SubjectFolder.held(out, "01", "dualres exam", Console()):
        waiting = start("threshold", first, "--k1", 5, "--no-report")
        line = waiting.stderr.readline()
        assert f"sub-01: waiting for `dualres exam` (process {os.getpid()} of " in line
        assert "in use by `dualres exam`" in dualres("status", out / "sub-01").out
        dualres("threshold", second, "--k1", 6, "--no-report")
        assert waiting.poll() is None and not list(out.glob("sourcedata/sub-01_decisions*"))
    waiting.communicate()
    assert waiting.returncode == 0
    assert syn.read(str(first).replace("fit.npz", "summary.json"))["Rule"]["k1"] == 5


def test_a_killed_command_leaves_no_lock_though_its_workers_live(dualres, tmp_path):
    out, work = tmp_path / "out", tmp_path / "work"
    line = [syn.write_maps(tmp_path / "in"), out, "participant", "-w", work, *syn.THETA]
    line += ["--plugin", "MultiProc", "--nsave", 1_000_000]
    with start(*line, program="dualres-bids", start_new_session=True) as process:
        try:
            wait_for(lambda: any(work.rglob("sample/_inputs.pklz")), process)
            assert SubjectFolder(out, "01").holder.startswith("`dualres-bids`")
            workers = psutil.Process(process.pid).children()
            process.kill()
            process.wait()
            assert workers and all(worker.is_running() for worker in workers)
            assert SubjectFolder(out, "01").holder is None
            assert "no run has finished it" in dualres("status", out).out
        finally:
            os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.slow
def test_two_exams_share_a_work_folder(dualres, tmp_path):
    visits = [Visit(write_visit(tmp_path / f"p{k}", k, ["hand"]), dualres) for k in (0, 1)]
    both = [start(*visit.line, "-w", tmp_path / "work") for visit in visits]
    errors = [process.communicate()[1] for process in both]
    assert [process.returncode for process in both] == [0, 0], errors
    together = [visit.fit().read_bytes() for visit in visits]
    for visit in visits:
        visit.exam()
    assert together == [visit.fit().read_bytes() for visit in visits]
    assert together[0] != together[1]


def person(root, seed, task, anatomy=True):
    """A dataset whose sub-01 did one task."""
    blobs = patient.TASKS[task][2]
    name = f"sub-01/func/sub-01_task-{task}_space-T1w_{syn.MAP}"
    syn.save(patient.task_map(blobs, 10 * seed + len(task), 6.0), root / name)
    if anatomy:
        t1w = raw.head(seed).t1w
        syn.save(syn.image_of(t1w.data, t1w.affine), root / "sub-01/anat/sub-01_T1w.nii.gz")
    return root


@pytest.mark.parametrize("anatomy", [True, False], ids=["with T1w", "without"])
@pytest.mark.parametrize("place", ["b", "a"], ids=["elsewhere", "at the same path"])
def test_another_persons_dataset_is_refused(bids_app, tmp_path, place, anatomy):
    out = tmp_path / "out"
    bids_app(person(tmp_path / "a", 0, "verbs", anatomy), out, *QUICK)
    before = contents(out)
    shutil.rmtree(tmp_path / "a")
    other = person(tmp_path / place, 1, "hand", anatomy)
    printed = bids_app(other, out, *QUICK, "--task", "hand", code=73).err
    assert "sub-01 may be another person" in printed and "another output folder" in printed
    assert contents(out) == before
    bids_app(other, out, *QUICK, "--same-person")
    assert len(list(out.rglob("*_fit.npz"))) == 2


def test_the_same_person_is_known_wherever_the_data_lie(bids_app, tmp_path):
    out, first = tmp_path / "out", person(tmp_path / "a", 0, "verbs")
    bids_app(first, out, *QUICK)
    # No file is the same, but the anatomy is.
    second = person(tmp_path / "b", 0, "hand")
    t1w = second / "sub-01/anat/sub-01_T1w.nii.gz"
    t1w.with_suffix("").write_bytes(gzip.decompress(t1w.read_bytes()))
    t1w.unlink()
    bids_app(second, out, *QUICK)
    # There is no anatomy, but the dataset still has an earlier run.
    shutil.rmtree(first / "sub-01/anat")
    moved = person(first.rename(tmp_path / "c"), 0, "listen", anatomy=False)
    bids_app(moved, out, *QUICK, "--task", "listen")
    assert len(list(out.rglob("*_fit.npz"))) == 3


def test_maps_that_were_all_computed_again_replace_all_but_a_decision(bids_app, dualres, tmp_path):
    out = tmp_path / "out"
    for seed in (0, 1):
        bids_app(person(tmp_path / "in", seed, "hand", anatomy=False), out, *QUICK)
    bids_app(person(tmp_path / "in", 1, "verbs", anatomy=False), out, *QUICK)
    for task in ("hand", "verbs"):
        person(tmp_path / "in", 3, task, anatomy=False)
    broken = next(tmp_path.glob("in/sub-01/func/*verbs*"))
    broken.write_bytes(broken.read_bytes()[:2000])
    bids_app(tmp_path / "in", out, *QUICK, code=65)
    assert [fit.name.split("_")[1] for fit in out.rglob("*_fit.npz")] == ["task-hand"]
    broken.unlink()
    dualres("threshold", out, "--k1", 5, "--no-report")
    other = person(tmp_path / "in", 2, "hand", anatomy=False)
    assert "may be another person" in bids_app(other, out, *QUICK, code=73).err


def test_no_route_leads_another_person_into_an_exam(exam, bids_app, dualres, tmp_path):
    other = Visit(write_visit(tmp_path / "other", 1, ["hand"]), dualres)
    source = [other.folder / "scanner", "--protocol", other.folder / "site.toml"]
    before = contents(exam.out)
    dualres("import", source[0], tmp_path / "rawB", *source[1:])
    for command, output in (("exam", exam.out), ("import", exam.out / "sourcedata/raw")):
        assert "another exam" in dualres(command, source[0], output, *source[1:], code=73).err
    printed = bids_app(tmp_path / "rawB", exam.out, "participant", "--task", "hand", code=73).err
    assert "may be another person" in printed
    assert contents(exam.out) == before
    shutil.rmtree(exam.out / "sourcedata/raw")
    assert "another exam" in dualres("exam", source[0], exam.out, *source[1:], code=73).err

    bids_app(person(tmp_path / "maps", 0, "verbs"), other.out, *QUICK)
    assert "may be another person" in other.exam(code=73).err
    assert not list(other.out.glob("sourcedata/raw/sub-01"))


def test_no_record_names_the_patient(dualres, tmp_path):
    identifiers = "Phantom", "Ovoid", "T-4710"
    named = tmp_path / "_".join(identifiers)
    visit = Visit(write_visit(named, tasks=["hand"]), dualres, "../out")
    visit.exam("--lesion-mask", named / "drawn.nii.gz")
    visit.threshold("--lesion-mask", tiny.write_lesion(named / "Ovoid.nii.gz", 1))
    records = [path for path in (tmp_path / "out/sourcedata").rglob("*") if path.is_file()]
    assert {"sub-01_manifest.json", "sub-01_decisions.json"} <= {path.name for path in records}
    for path in (path for path in records if path.suffix != ".dcm"):
        content = os.fsencode(path.relative_to(tmp_path)) + path.read_bytes()
        if path.suffix == ".gz":
            content += gzip.decompress(path.read_bytes())
        assert not [word for word in identifiers if word.encode() in content], path
    assert not [word for word in identifiers if word in visit.pdf() + visit.page()]


def test_a_folder_without_a_manifest_knows_its_person_by_the_maps(bids_app, tmp_path):
    out, root = tmp_path / "out", tmp_path / "in"
    for task in ("hand", "verbs"):
        person(root, 0, task, anatomy=False)
    bids_app(root, out, *QUICK)
    shutil.rmtree(out / "sourcedata")
    same = shutil.copytree(out, tmp_path / "same")
    bids_app(shutil.copytree(root, tmp_path / "moved"), same, *QUICK, "--task", "hand")
    for task in ("hand", "verbs"):
        person(root, 1, task, anatomy=False)
    assert "another person" in bids_app(root, out, *QUICK, "--task", "hand", code=73).err
