"""Codes and severities reach whoever reads the maps."""

import subprocess
import threading

import nibabel as nib
import pytest
from nipype import Node, Workflow

from dualres_bids.errors import ParameterError
from dualres_bids.interfaces import PrepareImages, ReadFeat
from dualres_bids.workflows import init_dualres_wf
from tests import synthetic as syn


def test_the_summary_and_the_report_tell_grave_from_harmless(dualres, tmp_path):
    image = syn.zmap(syn.COARSE, signal=lambda points: 0)
    header = image.header.copy()
    header["sform_code"] = 0
    path = syn.save(nib.Nifti1Image(image.dataobj, None, header), tmp_path / "z.nii")
    printed = dualres("fit", "--highres", path, "-o", tmp_path / "x", *syn.FEW).err
    assert "[grave: no-clear-signal]\n" in printed
    summary = syn.read(tmp_path / "x_summary.json")
    found = [(each["Code"], each["Severity"]) for each in summary["Notices"]]
    assert found == [
        ("no-clear-signal", "grave"),
        ("noise-assumed", "note"),
        ("qform-used", "note"),
    ]
    assert summary["Warnings"] == [each["Message"] for each in summary["Notices"]]
    page = (tmp_path / "x_report.html").read_text()
    assert "<b>Do not use this map:</b> No clear signal" in page
    assert "<b>Note:</b> z.nii has no usable sform" in page


@pytest.mark.parametrize("output", ["notices", "notes"])
def test_codes_pass_between_nodes(pair, tmp_path, output):
    folder = syn.write_feat(tmp_path / "a.feat", nib.load(pair[1]), smooth=5)
    reader, fuse = Node(ReadFeat(feat_dir=folder, contrast=2), name="read"), init_dualres_wf()
    workflow = Workflow("theirs", base_dir=str(tmp_path))
    links = [("statistic", "inputnode.highres"), (output, "inputnode.notes")]
    workflow.connect([(reader, fuse, links)])
    (sampled,) = (node.result.outputs for node in workflow.run() if node.name == "sample")
    assert [(each["Code"], each["Severity"]) for each in sampled.notices] == [
        ("noise-assumed", "note"),
        ("smoothed", "caution"),
    ]
    assert sampled.warnings == [each["Message"] for each in sampled.notices]


def test_a_note_with_an_unknown_code(pair, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ParameterError, match="known Code"):
        PrepareImages(highres=pair[1], notes=[{"Code": "mine", "Message": "Hm."}]).run()


def test_warnings_about_inputs_come_before_the_sampling(dualres, tmp_path):
    root = syn.write_maps(tmp_path / "in")
    fine, coarse = sorted(root.glob("sub-01/func/*"), reverse=True)
    syn.save(syn.moved(nib.load(coarse), syn.rigid((0, 0, 0), (0, 6, 0))), coarse)
    line = ["fit", "--highres", fine, "--stdres", coarse, "-o", tmp_path / "x", "--no-report"]
    printed = dualres(*line, *syn.FEW).err
    assert printed.count("misaligned") == 1
    assert printed.index("misaligned") < printed.index("Sampling")

    line = [root, tmp_path / "out", "participant", "--nprocs", 1, "--nsave", 1_000_000]
    line = [syn.program("dualres-bids"), *map(str, line), "-w", tmp_path / "work"]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as endless:
        watch = threading.Timer(120, endless.kill)
        watch.start()
        first = next((text for text in endless.stderr if "warning" in text), "")
        watch.cancel()
        endless.kill()
    assert "misaligned" in first
