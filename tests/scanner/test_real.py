"""Real sessions of each maker, as they lie and shuffled into one flat folder."""

import gzip
import os
import random
import signal
import subprocess
import time
from pathlib import Path

import dcm2niix
import nibabel as nib
import numpy as np
import pydicom
import pytest

from tests import dicom, heap
from tests import synthetic as syn
from tests.fmriprep import only
from tests.validation.sessions import GE

#: Each session's folder, the number of its run, and the images that it must give.
SESSIONS = {
    "Siemens": ("pyneal-tutorial/Siemens_demo", 13, {"T1w": 17, "bold": 13}),
    "GE": ("pyneal-tutorial/GE_demo", 6, {"T1w": 3, "bold": 6}),
    "XA30": (
        "dcm_qa_xa30/In",
        7,
        {"T1w": 6, "bold": 7, "magnitude1": 8, "magnitude2": 8, "phasediff": 9},
    ),
    "Philips": (
        "dcm_qa_philips_enh/In/cl",
        2101,
        {"T1w": 1301, "bold": 2101}
        | {f"{kind}{echo}": 2001 for kind in ("magnitude", "phase") for echo in (1, 2)},
    ),
}


def session(name):
    folder = Path(os.environ.get("DUALRES_MORE_DATA", ""), name)
    if not folder.exists():
        pytest.skip(f"DUALRES_MORE_DATA has no {name}")
    return folder


def protocol(folder, number, repeat):
    text = f'[tasks.t]\nseries = [{number}]\nblocks = [["rest", 5], ["a", 5]]\nrepeat = {repeat}\n'
    return heap.protocol(folder, text)


@pytest.mark.slow
@pytest.mark.parametrize("maker", SESSIONS)
def test_a_real_session(dualres, bids_app, tmp_path, maker):
    name, number, images = SESSIONS[maker]
    source = session(name)
    flat = tmp_path / "flat"
    files = sorted(path for path in source.rglob("*") if path.is_file())
    random.Random(0).shuffle(files)
    flat.mkdir()
    for k, path in enumerate(files):
        (flat / str(k)).symlink_to(path)
    site = protocol(tmp_path, number, 2 if maker == "XA30" else 6)
    for folder, root in ((source, "a"), (flat, "b")):
        dualres("import", folder, tmp_path / root, "--protocol", site)
    a, b = (sorted((tmp_path / root).glob("sub-01/*/*")) for root in "ab")
    assert [(x.name, x.read_bytes()) for x in a] == [(x.name, x.read_bytes()) for x in b]
    sidecars = {p.stem.rpartition("_")[2]: syn.read(p) for p in a if p.suffix == ".json"}
    assert {suffix: keys["SeriesNumber"] for suffix, keys in sidecars.items()} == images
    syn.validate(tmp_path / "a")
    planned = bids_app(tmp_path / "a", tmp_path / "out", "participant", "--dry-run").out
    assert ("field from" in planned) == (len(images) > 2)
    if maker != "Philips":  # Its files are packed, which dcm2niix alone cannot read.
        subprocess.run(
            [dcm2niix.bin, "-g", "i", "-f", "%s", "-o", tmp_path, source], capture_output=True
        )
        for suffix in ("T1w", "bold"):
            imported = nib.load(next(path for path in a if path.name.endswith(f"{suffix}.nii")))
            plain = nib.load(tmp_path / f"{images[suffix]}.nii")
            assert np.array_equal(imported.dataobj, plain.dataobj) and np.allclose(
                imported.affine, plain.affine
            )


@pytest.mark.slow
def test_opposed_series_become_field_maps(dualres, bids_app, tmp_path):
    """GE's pairs are of another exam than its run, so they are given that one's patient."""
    run = sorted(session("pyneal-tutorial/GE_demo/scanner/p1/e123/s1925").iterdir())
    model = pydicom.dcmread(run[0])
    folder = tmp_path / "scanner"
    folder.mkdir()
    for path in session("dcm_qa_polar/In").glob("[89]_*/*"):
        dataset = pydicom.dcmread(path)
        for key in ("PatientName", "PatientID", "StudyInstanceUID", "StudyDate"):
            setattr(dataset, key, model.get(key))
        dataset.save_as(folder / dataset.SOPInstanceUID)
    (folder / "run").symlink_to(run[0].parent)
    dualres("import", folder, tmp_path / "raw", "--protocol", protocol(tmp_path, 6, 6))
    names = {path.name for path in tmp_path.glob("raw/sub-01/fmap/*.nii")}
    assert names == {f"sub-01_dir-{way}_epi.nii" for way in ("j_run-8", "jBack_run-8", "j_run-9")}
    syn.validate(tmp_path / "raw")
    assert (
        "field from" in bids_app(tmp_path / "raw", tmp_path / "x", "participant", "--dry-run").out
    )


@pytest.mark.slow
def test_the_motor_session_is_killed_resumed_and_gets_another_run(dualres, orthanc, tmp_path):
    source = session(GE)
    scanner = tmp_path / "scanner"
    out = tmp_path / "out"
    scanner.mkdir()
    for name in ("localizer", "without_movement"):
        (scanner / name).symlink_to(source / name)
    line = ["exam", scanner, out, "--protocol", heap.protocol_of_hands(tmp_path)]

    def done():
        """When each costly node finished."""
        nodes = (
            path for name in ("motion", "label", "glm") for path in out.glob(f".work/*/*/{name}_*")
        )
        results = (path for node in nodes for path in node.glob("result_*"))
        return {path.parent.name: path.stat().st_mtime_ns for path in results}

    with subprocess.Popen([syn.program("dualres"), *line], start_new_session=True) as process:
        while not any(name.startswith("glm") for name in done()):
            assert process.poll() is None
            time.sleep(0.2)
        os.killpg(process.pid, signal.SIGKILL)
    killed = {name: at for name, at in done().items() if name.startswith("motion")}
    dualres(*line)
    first = done()
    assert killed and killed.items() <= first.items()
    for hand, side in (("left", "right"), ("right", "left")):
        gyri = syn.read(only(out, f"*contrast-{hand}*_summary.json"))["Areas"][0]["Gyri"]
        assert set(gyri[:2]) == {f"{side} precentral gyrus", f"{side} postcentral gyrus"}

    (scanner / "more").symlink_to(source / "with_movement")
    assert "run-3 was left out, because the head kept moving" in dualres(*line).err
    assert first.items() < done().items()
    assert dicom.errors_in(out.glob("dicom/sub-01/*/0001.dcm")) == []
    port, ask = orthanc
    send = ["send", out, "--to", f"ORTHANC@127.0.0.1:{port}"]
    dualres(*send)
    assert len(ask("instances")) == len(list(out.glob("dicom/sub-01/*/*.dcm"))) > 500

    site = line[-1]
    site.write_text(site.read_text() + 'contrasts = ["both=left + right"]\n')
    dualres(*line)
    assert only(out, "*_fit.npz").name == "sub-01_task-hands_contrast-both_desc-dual_fit.npz"
    dualres(*line, "--confounds", "unknown", code=65)
    assert "a later run failed on it" in dualres(*send, code=65).err


@pytest.mark.slow
def test_ges_delay_between_volumes(dualres, tmp_path):
    source = session("dcm_qa_ge/In/SliceTimingMPh")
    site = heap.protocol(tmp_path, heap.PROTOCOL.replace("motor", "Multiphase").replace("10", "1"))
    dualres("import", source, tmp_path / "raw", "--protocol", site)
    sidecars = sorted(tmp_path.glob("raw/sub-01/func/*_bold.json"))
    assert [syn.read(path)["RepetitionTime"] for path in sidecars] == [1, 1.35, 2]


@pytest.mark.slow
def test_siemens_series_for_each_volume(dualres, tmp_path):
    source = session("dcm_qa_xa30i/In")
    dualres("import", source, tmp_path / "raw", "--protocol", protocol(tmp_path, 7001, 2))
    fates = heap.fates(tmp_path / "raw")
    assert fates[7001] == "task t (joined from 20 series)" and fates[10001] == "field map"
    syn.validate(tmp_path / "raw")
    (flat := tmp_path / "flat").mkdir()
    for path in source.glob("70??_*/*"):
        (flat / f"{path.parent.name}-{path.stem}").write_bytes(gzip.decompress(path.read_bytes()))
    subprocess.run([dcm2niix.bin, "-g", "i", "-o", tmp_path, flat], capture_output=True)
    imported = only(tmp_path / "raw/sub-01", "*_bold.nii")
    plain = next(tmp_path.glob("*.nii"))
    assert np.array_equal(syn.values(imported), syn.values(plain))
