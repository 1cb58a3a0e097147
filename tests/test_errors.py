"""Errors and warnings say what they concern in fields, wherever they travel."""

import pickle

import pytest

from dualres_bids import errors
from tests import synthetic as syn


@pytest.mark.parametrize("name", errors.__all__)
def test_an_error_keeps_its_fields_and_its_plain_form(name):
    kind = getattr(errors, name)
    error = pickle.loads(pickle.dumps(kind.at("a: b.nii", "it is odd: mend it.")))
    assert (error.file, error.cause) == ("a: b.nii", "it is odd: mend it.")
    assert error.args == (str(error),) == ("a: b.nii: it is odd: mend it.",)
    assert (kind("Plain.").file, kind("Plain.").cause) == (None, "Plain.")


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_a_failure_is_kept_by_its_task_and_not_by_its_words(bids_app, tmp_path, plugin):
    root, out = syn.write_maps(tmp_path / "task-u_ses-2"), tmp_path / "out"
    broken, good = sorted(root.glob("sub-01/func/*"))
    good.rename(good.with_name(good.name.replace("task-t", "task-u")))
    syn.save(syn.zmap(syn.COARSE, signal=lambda points: 1e9), broken)
    line = [root, out, "participant", "--plugin", plugin, "--no-report", *syn.FEW]
    bids_app(*line, "--task", "t", code=65)
    bids_app(*line, "--task", "u")
    kept = syn.read(out / "logs/sub-01_failures.json")
    assert kept["Errors"] == [
        {
            "Message": kept["Failures"][0],
            "Task": "t",
            "Session": None,
            "Run": "sub-01_task-t_acq-highres",
            "File": str(broken),
        }
    ]


def test_a_failed_session_outlasts_the_run_of_another(bids_app, tmp_path):
    for ses in "12":
        folder = tmp_path / f"in/sub-01/ses-{ses}/sub-01_ses-{ses}_task-t.feat"
        syn.write_feat(folder, syn.zmap(syn.COARSE))
    syn.write(next(tmp_path.glob("in/*/ses-1/*/stats/zstat2.nii.gz")), "damaged")
    line = [tmp_path / "in", tmp_path / "out", "participant", "--nprocs", 1, "--no-report"]
    bids_app(*line, *syn.FEW, code=65)
    bids_app(*line, *syn.FEW, "--session-label", 2)
    (error,) = syn.read(tmp_path / "out/logs/sub-01_failures.json")["Errors"]
    assert (error["Task"], error["Session"]) == ("t", "1")


def test_a_warning_has_its_task_run_and_file(bids_app, tmp_path):
    root = syn.write_maps(tmp_path / "in")
    coarse, _ = sorted(root.glob("sub-01/func/*"))
    image = syn.zmap(syn.COARSE)
    image.header["sform_code"] = 0
    syn.save(type(image)(image.dataobj, None, image.header), coarse)
    bids_app(root, tmp_path / "out", "participant", "--nprocs", 1, "--no-report", *syn.FEW)
    (notice,) = syn.read(next(tmp_path.glob("out/**/*summary.json")))["Notices"]
    fields = [notice[key] for key in ("Code", "Task", "Run", "File")]
    assert fields == ["qform-used", "t", "sub-01_task-t_acq-highres", coarse.name]
