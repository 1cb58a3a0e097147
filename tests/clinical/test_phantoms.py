"""Distances, sides and labels on phantoms whose answers are known."""

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dualres_bids.clinical import labels
from dualres_bids.clinical.laterality import find_midline
from tests import dense
from tests import synthetic as syn

HEAD = np.array([130.0, 160.0, 100.0])
CENTRE = np.array([14.0, -10.0, 6.0])
LEFT = np.array([-35, 20, 0])
RIGHT = np.array([38, -25, 5])
LESION = np.array([-35, -18, 0])
STORAGE = {"RAS": (1, (0, 0, 0)), "LAS": (-1, (0, 0, 0)), "oblique": (-1, (20, -15, 100))}


def balls(points):
    """A ball on the left with (17 / 11)^3 times the volume of that on the right."""
    left, right = (np.linalg.norm(points - centre, axis=1) for centre in (LEFT, RIGHT))
    return 8.0 * ((left < 17) | (right < 11))


def head(flip, degrees, edge, function):
    shape = (int(180 / edge),) * 3
    affine = dense.affine_of((edge * flip, edge, edge), shape, degrees, CENTRE)
    points = dense.points_of(np.ones(shape), affine) - CENTRE
    inside = np.linalg.norm(points / (HEAD / 2), axis=1) < 1
    return syn.image_of((function(points) * inside).reshape(shape).astype(np.float32), affine)


@pytest.mark.parametrize(
    ("storage", "method"), [*((each, "paper") for each in STORAGE), ("oblique", "adaptive")]
)
def test_phantoms(storage, method, fit, dualres, tmp_path):
    rng = np.random.default_rng(0)
    z = head(*STORAGE[storage], 4, lambda p: balls(p) + rng.normal(size=len(p)))
    lesion = head(-1, (0, 10, 0), 2, lambda p: np.linalg.norm(p - LESION, axis=1) < 8)
    options = ["--lesion-mask", syn.save(lesion, tmp_path / "lesion.nii"), "--k1", 4]
    options += ["--anat", syn.save(head(1, (0, 0, 0), 3, lambda p: 100), tmp_path / "t1.nii")]
    summary = fit(z, options=[*options, "--lesion-margin", 20, "--method", method])
    prefix = summary["prefix"]
    big, small = syn.rows(f"{prefix}_clusters.tsv")
    for row, centre, size in ((big, LEFT, 17), (small, RIGHT, 11)):
        assert np.linalg.norm([float(row[f"peak_{a}"]) for a in "xyz"] - centre - CENTRE) < size
        assert float(row["volume_mm3"]) == pytest.approx(4.19 * size**3, rel=0.25)
        gap = np.linalg.norm(centre - LESION) - size - 8
        assert float(row["lesion_distance_mm"]) == pytest.approx(gap + 1, abs=2.5)
    marked = dense.points_of(syn.values(f"{prefix}_decision.nii.gz"), z.affine)
    distance = cdist(marked, dense.points_of(lesion.get_fdata(), lesion.affine)).min(axis=1)
    assert summary["Lesion"]["Distance"] == pytest.approx(distance.min(), abs=1e-3)
    assert summary["Lesion"]["DiscoveriesNear"] == (distance <= 20).sum() > 0
    (point,) = (row for row in syn.rows(f"{prefix}_lesion_curve.tsv") if row["threshold"] == "0.43")
    assert int(point["near_lesion_discoveries"]) == pytest.approx((distance <= 20).sum(), abs=2)

    side = summary["Laterality"]
    assert side["LeftVoxels"] == (marked[:, 0] < CENTRE[0]).sum()
    assert side["Midline"]["Offset"] == pytest.approx(CENTRE[0], abs=1.5)
    assert side["Lower"] < side["Median"] < side["Upper"]
    assert side["Median"] == pytest.approx((17**3 - 11**3) / (17**3 + 11**3), abs=0.08)

    on_anatomy = nib.load(f"{prefix}_labels_anat.nii.gz")
    assert on_anatomy.get_data_dtype().kind == "i"
    found = dense.points_of(on_anatomy.get_fdata() == labels.ACTIVATED, on_anatomy.affine)
    assert found.mean(axis=0) == pytest.approx(marked.mean(axis=0), abs=1.5)

    back = syn.save(head(1, (0, 0, 0), 3, lambda p: p[:, 1] < -5), tmp_path / "back.nii")
    dualres("threshold", prefix, "--laterality-mask", back, "--no-report")
    summary = syn.read(f"{prefix}_summary.json")
    assert (summary["Laterality"]["Index"], summary["Lesion"]["File"]) == (-1, "lesion.nii")


def test_midlines_that_cannot_be_trusted():
    image = head(1, (0, 0, 0), 4, lambda p: 1)
    mask = image.get_fdata() > 0
    tilted = find_midline(mask, syn.rigid((0, 0, 9), (0, 0, 0)) @ image.affine)
    assert tilted.normal == pytest.approx([np.cos(0.157), np.sin(0.157), 0], abs=0.04)
    assert "symmetry" in find_midline(mask, syn.rigid((0, 0, 35), (0, 0, 0)) @ image.affine)
    assert "cut off" in find_midline(mask[:26], image.affine)
    assert "narrow" in find_midline(mask, np.diag([0.5, 1, 1, 1]) @ image.affine)


def test_no_laterality_without_activation(fit):
    side = fit(syn.zmap(syn.COARSE), options=["--midline", 0, "--discoveries", 3])["Laterality"]
    assert "too few" in side["Withheld"]
