"""An output folder of each release opens whole, with what a person had chosen there."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

from dualres_bids.clinical.labels import INACTIVE, UNCERTAIN
from dualres_bids.files import digest_of
from dualres_bids.records.context import Context
from dualres_bids.records.store import load
from tests import synthetic as syn
from tests import tiny
from tests.exam.conftest import Visit, contents, pacs  # noqa: F401
from tests.fmriprep import only
from tests.records.test_store import assert_keeps

FOLDERS = Path(__file__).parent / "folders"


def unpacked(name, folder):
    with tarfile.open(FOLDERS / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder / name


def maps_in(out):
    return {path.name: syn.values(path) for path in out.glob("sub-01/func/*.nii.gz")}


def assert_same_maps(out, before, only_with=""):
    """Only tissue that was called inactive on too little evidence may have become uncertain."""
    after = maps_in(out)
    for name, values in before.items():
        if only_with not in name.lower():
            continue
        if "labels_dseg" in name.lower() or "navigation_dseg" in name.lower():
            values = np.where((values == INACTIVE) & (after[name] == UNCERTAIN), UNCERTAIN, values)
        assert np.allclose(after[name], values, rtol=0, atol=1e-5), name


@pytest.mark.parametrize("release", ["4166613", "e771317", "71a3beb"])
def test_the_apps_folder(dualres, bids_app, tmp_path, release):
    out = unpacked(f"{release}-app", tmp_path)
    files, maps, summary = contents(out), maps_in(out), only(out, "*_summary.json")
    old = syn.read(summary)
    printed = dualres("status", out).out
    assert " is current." in printed and "decisions: --k1 5\n" in printed
    assert "The lesion is from the stored fit" in printed and "edited" not in printed
    assert contents(out) == files

    dualres("threshold", out)
    assert_same_maps(out, maps)
    assert_keeps(syn.read(summary)["Lesion"], old["Lesion"])

    # The same person's maps, where nothing but the anatomy shows that.
    for acq, edges in (("a", syn.COARSE), ("b", (4.5, 4.5, 4.5))):
        name = f"sub-01_task-t_acq-{acq}_space-T1w_{syn.MAP}"
        syn.save(syn.zmap(edges), tmp_path / "maps/sub-01/func" / name)
    line = [tmp_path / "maps", out, "participant", "--nprocs", 1, *syn.FEW]
    anatomy, path = syn.anatomy(), tmp_path / "maps/sub-01/anat/sub-01_desc-preproc_T1w.nii.gz"
    syn.save(syn.image_of(anatomy.get_fdata()[::-1], anatomy.affine), path)
    assert "may be another person" in bids_app(*line, code=73).err
    syn.save(anatomy, path)
    bids_app(
        *line, "--rule", old["Rule"].get("Name", "relative"), "--method", old.get("Method", "paper")
    )
    new = syn.read(summary)
    assert (new["Rule"]["k1"], new["Lesion"]["File"]) == (5, "drawn.nii.gz")
    assert new["Lesion"]["Distance"] == pytest.approx(old["Lesion"]["Distance"], abs=0.01)


@pytest.mark.parametrize("release", ["4166613", "e771317", "71a3beb"])
def test_a_stored_fit_still_knows_its_anatomy(tmp_path, release):
    """These releases named it only in the underlay's caption."""
    context = load(only(unpacked(f"{release}-app", tmp_path), "*_context.npz"), Context)
    assert context.underlay.anatomy_file == "sub-01_desc-preproc_T1w.nii.gz"
    assert not context.underlay.is_reference


@pytest.fixture
def old_exam(dualres, tmp_path):
    return Visit(unpacked("71a3beb-exam", tmp_path).parent, dualres, "71a3beb-exam")


@pytest.mark.slow
def test_an_exams_folder_is_sent_and_run_again(old_exam, dualres, pacs):  # noqa: F811
    exam, maps = old_exam, maps_in(old_exam.out)
    old = {task: exam.summary(task) for task in ("hand", "verbs")}
    printed = dualres("status", exam.out).out
    assert "decisions: --k1 5; the title 'Right hand'" in printed and "decisions: none" in printed
    assert "Could not check the inputs of Right hand" in pacs.send(exam.out).err
    assert len(pacs.received) == 143

    shutil.copytree(exam.out / "sourcedata/t1w/sub-01", exam.folder / "scanner/t1w")
    (exam.folder / "scanner/t1w/00001.dcm").rename(exam.folder / "scanner/t1w/0001.dcm")
    tiny.Scanner(exam.folder / "scanner", tasks=("hand", "verbs"))
    syn.write(exam.folder / "site.toml", tiny.PROTOCOL)
    exam.exam()
    assert_same_maps(exam.out, maps, only_with="_mask.")
    assert_same_maps(exam.out, maps, only_with="navigation")
    for task, summary in old.items():
        new = exam.summary(task)
        assert new["Rule"] == summary["Rule"]
        assert new["Provenance"]["Title"] == summary["Provenance"]["Title"]
        assert new["Lesion"]["Distance"] == pytest.approx(summary["Lesion"]["Distance"], abs=0.01)
    pacs.send(exam.out)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["threshold", "lesion"])
def test_its_export_is_refused_once_it_is_stale(old_exam, pacs, change):  # noqa: F811
    lesion = tiny.write_lesion(old_exam.folder / "lesion.nii.gz", voxels_back=3)
    old_exam.threshold(*(["--k1", 6] if change == "threshold" else ["--lesion-mask", lesion]))
    assert "have changed since" in pacs.refusal(old_exam.out)
    # As if the earlier release had made that change, and so left no record of it.
    for path in old_exam.out.glob("sourcedata/sub-01_*.json"):
        path.unlink()
    assert "not those of the fits as they are now" in pacs.refusal(old_exam.out)


@pytest.mark.parametrize("change", ["timing", "series"])
def test_a_fit_that_its_interrupted_rerun_left_is_not_current(old_exam, dualres, change):
    """That release's import had finished, and had recorded its new files."""
    raw = old_exam.out / "sourcedata/raw"
    events, run = (only(raw, f"*task-hand*_{end}") for end in ("events.tsv", "bold.nii"))
    if change == "timing":
        events.write_text(events.read_text().replace("48", "52"))
        record = syn.read(file := raw / "sourcedata/sub-01_import.json")
        record["Files"][events.relative_to(raw).as_posix()] = [digest_of(events)]
        syn.write(file, record)
    else:
        shutil.copy(run, str(run).replace("run-2", "run-9"))
    printed = dualres("status", old_exam.out).out
    assert "Right hand is out of date" in printed and "Verbs: words is current" in printed


@pytest.mark.slow
def test_fits_that_had_different_lesions_say_so(old_exam):
    other = tiny.write_lesion(old_exam.folder / "other.nii.gz", voxels_back=4)
    old_exam.dualres(
        "threshold", old_exam.fit("verbs"), "--lesion-mask", other, "-o", old_exam.folder / "x"
    )
    shutil.copy(old_exam.folder / "x_context.npz", only(old_exam.out, "*task-verbs*_context.npz"))
    for record in old_exam.out.glob("sourcedata/sub-01_*.json"):  # As that release left it.
        record.unlink()
    doubt = "Verbs: words has another lesion than the other fits"
    assert doubt in old_exam.dualres("status", old_exam.out).out
    assert doubt in old_exam.dualres("forget", old_exam.out, "--only", "threshold").err
    assert doubt in old_exam.dualres("export", old_exam.out).err
    assert doubt in old_exam.exported_pdf()
    old_exam.threshold("--lesion-mask", other)
    assert "another lesion" not in old_exam.dualres("status", old_exam.out).out
