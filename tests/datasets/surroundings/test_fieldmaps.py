"""Which field map goes with a run."""

import numpy as np
import pytest

from dualres_bids.datasets.layout.index import Index
from dualres_bids.datasets.layout.selection import Selection, read_filters
from dualres_bids.datasets.surroundings.fieldmaps import FieldMaps
from tests import synthetic as syn

RUN = "task-a_bold"
OTHER = "task-b_bold"
AP, PA = ({"PhaseEncodingDirection": way, "TotalReadoutTime": 0.03} for way in ("j-", "j"))
FOR_RUN = {"IntendedFor": [f"bids::sub-01/func/sub-01_{RUN}.nii.gz"]}
FOR_OTHER = {"IntendedFor": f"func/sub-01_{OTHER}.nii.gz"}


def measured(start="", **keys):
    return {
        f"{start}phasediff": {"EchoTime1": 0.005, "EchoTime2": 0.007} | keys,
        f"{start}magnitude1": {},
    }


def known(label):
    return {"B0FieldIdentifier": label}


def field_map_of(root, images, filters=None):
    """The names of the run's field map, and the codes and words of what is said of it."""
    for name, keys in ({RUN: AP, OTHER: AP} | images).items():
        path = root / f"sub-01/{'func' if 'task' in name else 'fmap'}/sub-01_{name}.nii"
        syn.save(syn.image_of(np.ones((4, 4, 4), "u1"), np.eye(4)), path)
        syn.write(path.with_suffix(".json"), keys)
    index = Index([root])
    selection = Selection(filters=read_filters(syn.write(root / "filter.json", filters or {})))
    (run,) = (entry for entry in index.files("01", "bold") if RUN in entry.path.name)
    fieldmap, notices = FieldMaps(index, "01", selection).of(run)
    names = [path.stem.removeprefix("sub-01_") for path in fieldmap.files] if fieldmap else []
    return names, " ".join(f"{notice.code.label} {notice.message}" for notice in notices)


CASES = {
    "none": ({}, [], "distortion-uncorrected"),
    "by IntendedFor": (
        measured("run-1_", **FOR_OTHER) | measured("run-2_", **FOR_RUN), ["run-2_phasediff"], ""
    ),
    "B0FieldSource comes first": (
        {RUN: AP | {"B0FieldSource": "x"}, "fieldmap": {"B0FieldIdentifier": ["x"], "Units": "Hz"}}
        | {"magnitude": {}}
        | measured(**FOR_RUN),
        ["fieldmap"],
        "",
    ),
    "of two, the one with the run's shim": (
        {RUN: AP | {"ShimSetting": [2]}}
        | measured("run-1_", ShimSetting=[1], **FOR_RUN)
        | measured("run-2_", ShimSetting=[2], **FOR_RUN),
        ["run-2_phasediff"],
        "one of several",
    ),
    "of two, the nearer in time": (
        {RUN: AP | {"AcquisitionTime": "10:30:00"}}
        | measured("run-1_", AcquisitionTime="10:00:00.5", **FOR_RUN)
        | measured("run-2_", AcquisitionTime="10:40:00", **FOR_RUN)
        | measured("run-0_", **FOR_RUN),
        ["run-2_phasediff"],
        "one of several",
    ),
    "two phases": (
        {f"phase{n}": FOR_RUN | {"EchoTime": n / 400} for n in (1, 2)} | {"magnitude1": {}},
        ["phase1", "phase2"],
        "",
    ),
    "a pair": (
        {"dir-AP_epi": AP | FOR_RUN, "dir-PA_epi": PA | FOR_RUN}, ["dir-AP_epi", "dir-PA_epi"], ""
    ),
    "one image against the run": ({"dir-PA_epi": PA | FOR_RUN}, ["dir-PA_epi", RUN], ""),
    "runs by their identifier": (
        {name: way | {"B0FieldIdentifier": "x"} for name, way in ((RUN, AP), (OTHER, PA))},
        [RUN, OTHER],
        "",
    ),
    "opposed runs": ({OTHER: PA}, [RUN, OTHER], "field-map-assumed"),
    "opposed runs beside a useless image": ({OTHER: PA, "dir-AP_epi": AP}, [RUN, OTHER], "assumed"),
    "echo times in milliseconds": (measured(EchoTime1=4.92), [], "looks like milliseconds"),
    "opposed runs with two shims": (
        {RUN: AP | {"ShimSetting": [1]}, OTHER: PA | {"ShimSetting": [2]}}, [], "uncorrected"
    ),
    "one that names no run": (measured(), ["phasediff"], "field-map-assumed"),
    "one that names a lost run": (measured(IntendedFor="old.nii"), ["phasediff"], "assumed"),
    "two that name no run": (measured("run-1_") | measured("run-2_"), [], "phasediff.nii; say"),
    "another run's": (measured(**FOR_OTHER), [], "field-maps-unused"),
    "one for diffusion": (measured(IntendedFor="dwi/sub-01_dwi.nii.gz"), [], "field-maps-unused"),
    "a source that nothing is": ({RUN: AP | {"B0FieldSource": "x"}}, [], "its B0FieldSource 'x'"),
    "no magnitude": ({"phasediff": FOR_RUN}, [], "it has no _magnitude1"),
    "a pair with one direction": ({"dir-AP_epi": PA, "dir-PA_epi": PA}, [], "the opposite Phase"),
    "a run without its readout": ({RUN: {"PhaseEncodingAxis": "j"}} | measured(), [], "TotalRead"),
    "two sources, whose images are not mixed": (
        {RUN: AP | {"B0FieldSource": ["x", "y"]}}
        | {"acq-a_dir-AP_epi": AP | known("x"), "acq-b_dir-AP_epi": AP | known("y")}
        | {"acq-c_dir-PA_epi": PA | known("y"), "acq-d_dir-PA_epi": PA | known("x")},
        ["acq-a_dir-AP_epi", "acq-d_dir-PA_epi"],
        "one of several",
    ),
    "identifiers keep apart what IntendedFor joins": (
        {"acq-a_dir-AP_epi": AP | known("x") | FOR_RUN}
        | {"acq-b_dir-PA_epi": PA | known("y") | FOR_RUN}
        | {"acq-c_dir-PA_epi": PA | known("x") | FOR_RUN},
        ["acq-a_dir-AP_epi", "acq-c_dir-PA_epi"],
        "one of several",
    ),
    "a source that is useless beside one that serves": (
        {RUN: AP | {"B0FieldSource": ["x", "y"]}}
        | {"dir-AP_epi": AP | known("x"), "dir-PA_epi": PA | known("y")},
        ["dir-PA_epi", RUN],
        "",
    ),
    "one pair under two identifiers": (
        {RUN: AP | {"B0FieldSource": ["x", "y", "x"]}}
        | {"dir-AP_epi": AP | known(["x", "y"]), "dir-PA_epi": PA | known(["x", "y"])},
        ["dir-AP_epi", "dir-PA_epi"],
        "",
    ),
    "opposed M0 scans": (
        {RUN: AP | {"B0FieldSource": "x"}}
        | {"dir-AP_m0scan": AP | known("x"), "dir-PA_m0scan": PA | known("x")},
        ["dir-AP_m0scan", "dir-PA_m0scan"],
        "",
    ),
    "an M0 scan that names no run": ({"dir-PA_m0scan": PA}, [], "distortion-uncorrected"),
    "a source of another kind": (
        {RUN: AP | {"B0FieldSource": "x"}, "TB1map": known("x")}, [], "from _TB1map images"
    ),
    "a broken sidecar": ({"dir-PA_epi": "{"}, [], "sub-01_dir-PA_epi.json"),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_a_field_map_is_found_or_named(tmp_path, case):
    images, names, words = CASES[case]
    chosen, messages = field_map_of(tmp_path, images)
    assert chosen == names
    assert words in messages if words else not messages


@pytest.mark.parametrize("rule", [{"run": 2}, {"suffix": "phasediff", "run": 2, "fmap": None}])
def test_a_filter_chooses_among_field_maps(tmp_path, rule):
    images = measured("run-1_") | measured("run-2_")
    assert field_map_of(tmp_path, images, {"fmap": rule})[0] == ["run-2_phasediff"]


def test_a_run_that_is_filtered_out_gives_no_field(tmp_path):
    assert field_map_of(tmp_path, {OTHER: PA}, {"bold": {"task": "a"}})[0] == []


def test_a_field_map_of_another_session_brings_a_caution(tmp_path):
    images = {RUN: AP | {"B0FieldSource": "x"}} | measured("ses-pre_", B0FieldIdentifier="x")
    names, messages = field_map_of(tmp_path, images)
    assert names == ["ses-pre_phasediff"]
    assert "distortion-doubtful" in messages


@pytest.mark.parametrize(
    ("ignored", "filters", "words"),
    [("*_epi.nii", {}, "passed over: .bidsignore"), ("", {"fmap": {"run": 2}}, "filter-file")],
)
def test_right_sidecars_are_not_blamed(tmp_path, ignored, filters, words):
    syn.write(tmp_path / ".bidsignore", ignored)
    images = {RUN: AP | {"B0FieldSource": "x"}, "dir-PA_epi": PA | known("x")}
    names, messages = field_map_of(tmp_path, images, filters)
    assert (names, words in messages, "correct the sidecars" in messages) == ([], True, False)
