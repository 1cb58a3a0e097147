"""A work folder never gives a stale result."""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import dualres_bids
from dualres_bids.interfaces import CorrectMotion, LocateAnatomy, PrepareImages, base
from tests import patient, raw
from tests import synthetic as syn

STEM = "sub-01/func/sub-01_task-t"


def rewrite(path, change):
    image = nib.load(path, mmap=False)
    nib.save(syn.image_of(change(np.asarray(image.dataobj)), image.affine), path)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def rolled(data):
    return np.roll(data, 2, axis=1)


def maps_dataset(root):
    """The options, and for each input how to change it, and the output that shows it."""
    blobs, anat = patient.TASKS["verbs"][2], root / "sub-01/anat"
    patient.write_patient(root, {})
    z = syn.save(patient.task_map(blobs, 0, 5.0), root / f"{STEM}_acq-a_{syn.MAP}")
    t = root / f"{STEM}_acq-b_{syn.MAP.replace('stat-z', 'stat-t')}"
    syn.save(patient.task_map(blobs, 1, 6.0), t)
    sidecar = syn.write(t.with_name(t.name.replace(".nii.gz", ".json")), {"DegreesOfFreedom": 90})
    brain = syn.image_of((syn.values(z) != 0).astype("u1"), nib.load(z).affine)
    mask = syn.save(brain, root / f"{STEM}_acq-a_desc-brain_mask.nii.gz")
    name = "from-boldref_to-T1w_mode-image_xfm.txt"
    transform, _ = (syn.write_itk(root / f"{STEM}_acq-{acq}_{name}", np.eye(4)) for acq in "ab")
    numbers = np.asarray(patient.aparcaseg().dataobj)
    labels = syn.image_of(
        np.select([numbers == 1018, numbers == 2018], [1, 2]).astype("u1"), patient.t1w().affine
    )
    areas = syn.save(labels, root.parent / "areas.nii.gz")
    names = syn.write(
        root.parent / "areas.tsv", "index\tname\n1\tleft Wernicke\n2\tright Wernicke\n"
    )
    return ["--parcellation", areas], {
        "fine map": (lambda: rewrite(z, lambda data: 1.2 * data), "effect*.gz"),
        "coarse map": (lambda: rewrite(t, lambda data: 1.2 * data), "effect*.gz"),
        "its sidecar": (lambda: edit(sidecar, "90", "9"), "effect*.gz"),
        "mask": (lambda: rewrite(mask, lambda data: data * rolled(data)), "effect*.gz"),
        "transform": (
            lambda: syn.write_itk(transform, syn.rigid((0, 0, 0), (0, 2, 0))),
            "clusters.tsv",
        ),
        "anatomy": (
            lambda: rewrite(anat / "sub-01_desc-preproc_T1w.nii.gz", lambda data: data // 2 + 9),
            "context.npz",
        ),
        "lesion": (
            lambda: rewrite(anat / "sub-01_label-lesion_mask.nii.gz", rolled),
            "lesioncurve.tsv",
        ),
        "parcellation": (lambda: rewrite(areas, rolled), "regions.tsv"),
        "its names": (lambda: edit(names, "Wernicke", "Broca"), "regions.tsv"),
    }


def raw_dataset(root):
    raw.write_raw(root, "b")
    bold, events, sidecar = (
        next(root.glob(f"{STEM}*{ending}*")) for ending in ("bold.nii", "events", "bold.json")
    )
    times = {"SliceTiming": np.linspace(0, 1, nib.load(bold).shape[2]).tolist()}
    return [], {
        "series": (lambda: rewrite(bold, lambda data: data[..., :-2]), "timeseries.tsv"),
        "sidecar": (lambda: syn.write(sidecar, syn.read(sidecar) | times), "effect*.gz"),
        "events": (
            lambda: events.write_text(events.read_text().rstrip().rpartition("\n")[0]),
            "effect*.gz",
        ),
        "anatomy": (lambda: rewrite(root / "sub-01/anat/sub-01_T1w.nii.gz", rolled), "xfm.txt"),
    }


@pytest.fixture
def undeclared(monkeypatch, tmp_path):
    """The test's input files that some node opened, although its hash does not cover them."""
    found, declared, run = set(), [], base.StepInterface._run_interface

    def watched(self, runtime):
        declared.append(self.inputs.files_read() if not self.always_run else None)
        try:
            return run(self, runtime)
        finally:
            declared.pop()

    def audit(event, arguments):
        if event == "open" and declared and declared[-1] is not None:
            path, mode, _ = arguments
            is_input = isinstance(path, str) and path.startswith(str(tmp_path)) and "r" in str(mode)
            if is_input and Path(path) not in declared[-1] and Path.cwd() not in Path(path).parents:
                found.add(path)

    monkeypatch.setattr(base.StepInterface, "_run_interface", watched)
    sys.addaudithook(audit)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("dataset", [maps_dataset, raw_dataset])
def test_each_changed_input_renews_the_result(bids_app, tmp_path, dataset, undeclared):
    options, changes = dataset(tmp_path / "in")

    def outputs(name="out", work="work"):
        line = [tmp_path / "in", tmp_path / name, "participant", "-w", tmp_path / work]
        bids_app(*line, *options, "--no-report", *raw.QUICK)
        files = (tmp_path / name).glob("sub-01/func/*")
        return {Path(path.name): path.read_bytes() for path in files}

    before = outputs()
    for name, (change, shown_by) in changes.items():
        change()
        after = outputs()
        (output,) = (path for path in after if path.match(f"*{shown_by}"))
        assert after[output] != before[output], name
        before = after
    assert outputs("fresh", "empty") == before
    assert not undeclared


@pytest.mark.parametrize(
    ("given", "other"),
    [
        ("z.hdr", "z.img"),
        ("z.img.gz", "z.hdr.gz"),
        ("z.hdr", "z.mat"),
        ("z.1+orig", "z.1+orig.BRIK.gz"),
        ("z+tlrc.HEAD[2]", "z+tlrc.HEAD"),
        ("z.nhdr", "voxels.raw"),
    ],
)
def test_every_file_of_an_image_counts(tmp_path, given, other):
    syn.write(tmp_path / "z.nhdr", "NRRD0004\ndata file: voxels.raw\n")
    hashes = set()
    for content in ("a", "b", "a"):
        syn.write(tmp_path / other, content)
        hashes.add(PrepareImages(highres=tmp_path / given).inputs.get_hashval("content")[1])
    assert len(hashes) == 2


def test_the_f_map_beside_a_z_map_counts(tmp_path):
    node = PrepareImages(highres=syn.write(tmp_path / "x_stat-z_statmap.nii", "z"))
    before = node.inputs.get_hashval()[1]
    syn.write(tmp_path / "x_stat-F_statmap.nii", "F")
    assert node.inputs.get_hashval()[1] != before


def test_a_name_counts_since_it_can_tell_the_space(tmp_path):
    paths = (syn.write(tmp_path / f"space-{space}_T1w.nii", "x") for space in ("T1w", "MNI305"))
    a, b = (LocateAnatomy(anat=path).inputs.get_hashval("content")[1] for path in paths)
    assert a != b
    assert LocateAnatomy(space="MNI305").always_run
    assert not LocateAnatomy(space="T1w").always_run


def test_the_versions_of_the_product_and_of_niimath_count(tmp_path, monkeypatch):
    hashes = [CorrectMotion().inputs.get_hashval()[1]]
    monkeypatch.setattr(dualres_bids, "__version__", "99")
    hashes.append(CorrectMotion().inputs.get_hashval()[1])
    syn.write(tmp_path / "niimath-99.dist-info/METADATA", "Name: niimath\nVersion: 99\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert len({*hashes, CorrectMotion().inputs.get_hashval()[1]}) == 3
