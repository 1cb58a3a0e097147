"""Distances, sides and labels on phantoms whose answers are known."""

import csv
import os
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import nibabel as nib
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from dualres_bids.clinical import clusters, labels
from dualres_bids.clinical.field import Field
from dualres_bids.clinical.laterality import find_midline
from dualres_bids.datasets.templates import Templates
from dualres_bids.model.decision import activation
from dualres_bids.model.paper import fit_problem
from dualres_bids.model.samplers.chains import Runtime, Settings
from tests import dense
from tests import synthetic as syn
from tests.model.cases import make_case

HEAD, CENTRE = np.array([130.0, 160.0, 100.0]), np.array([14.0, -10.0, 6.0])
LEFT, RIGHT, LESION = np.array([-35, 20, 0]), np.array([38, -25, 5]), np.array([-35, -18, 0])
STORAGE = {"RAS": (1, (0, 0, 0)), "LAS": (-1, (0, 0, 0)), "oblique": (-1, (20, -15, 100))}


def rows(path):
    with open(path) as stream:
        return list(csv.DictReader(stream, delimiter="\t"))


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


@pytest.mark.parametrize("storage", STORAGE)
def test_phantoms(storage, fit, dualres, tmp_path):
    rng = np.random.default_rng(0)
    z = head(*STORAGE[storage], 4, lambda p: balls(p) + rng.normal(size=len(p)))
    lesion = head(-1, (0, 10, 0), 2, lambda p: np.linalg.norm(p - LESION, axis=1) < 8)
    options = ["--lesion-mask", syn.save(lesion, tmp_path / "lesion.nii"), "--k1", 4]
    options += ["--anat", syn.save(head(1, (0, 0, 0), 3, lambda p: 100), tmp_path / "t1.nii")]
    summary = fit(z, options=[*options, "--lesion-margin", 20])
    prefix = summary["prefix"]
    big, small = rows(f"{prefix}_clusters.tsv")
    for row, centre, size in ((big, LEFT, 17), (small, RIGHT, 11)):
        assert np.linalg.norm([float(row[f"peak_{a}"]) for a in "xyz"] - centre - CENTRE) < size
        assert float(row["volume_mm3"]) == pytest.approx(4.19 * size**3, rel=0.25)
        gap = np.linalg.norm(centre - LESION) - size - 8
        assert float(row["lesion_distance_mm"]) == pytest.approx(gap + 1, abs=2.5)
    marked = dense.points_of(syn.values(f"{prefix}_decision.nii.gz"), z.affine)
    distance = cdist(marked, dense.points_of(lesion.get_fdata(), lesion.affine)).min(axis=1)
    assert summary["Lesion"]["Distance"] == pytest.approx(distance.min(), abs=1e-3)
    assert summary["Lesion"]["DiscoveriesNear"] == (distance <= 20).sum() > 0
    (point,) = (row for row in rows(f"{prefix}_lesion_curve.tsv") if row["threshold"] == "0.43")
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


def test_a_lesion_in_another_space(dualres, pair, tmp_path):
    far = syn.save(syn.moved(syn.anatomy(), syn.rigid((0, 0, 0), (150, 0, 0))), tmp_path / "l.nii")
    line = ["fit", "--highres", pair[0], "-o", tmp_path / "x", "--lesion-mask", far]
    assert "another space" in dualres(*line, code=65).err


def test_intervals_and_sets_against_dense_algebra():
    case = make_case(2, hole=True)
    problem = case.problem
    result = fit_problem(problem, "pathwise", Settings(nsave=128), Runtime())
    mean, covariance, _ = case.exact(result.noise)
    strength = activation(result.mean, result.variance, result.scores)
    sd = np.sqrt(result.variance)
    field = Field(
        problem.field, problem.affine, result.mean, sd, strength, problem.observed, result.scores
    )
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 5000)

    assert np.abs(labels.exceedance(field, 0.4) - (draws > 0.4).mean(axis=0)).max() < 0.04
    quantile = labels.simultaneous_quantile(result.scores)
    assert (np.abs(draws - mean) <= quantile * sd).all(axis=1).mean() == pytest.approx(
        0.955, abs=0.03
    )
    for effect, kinds in ((-2.0, {1, 2}), (2.0, {0, 1})):
        sets = labels.credible_sets(field, effect, quantile)
        assert set(sets) == kinds
        assert ((draws > effect) == (sets == 2))[:, sets != 1].all(axis=1).mean() > 0.94

    tissue = labels.tissue_labels(field, np.zeros(len(mean), bool), 1.5, True)
    small = (np.abs(draws) < 1.5).mean(axis=0)
    assert small[tissue == labels.INACTIVE].min() > 0.93
    assert small[(tissue == labels.UNCERTAIN) & problem.observed].max() < 0.97

    whole = Field(
        problem.field,
        problem.affine,
        result.mean + 9,
        sd,
        strength,
        problem.observed,
        result.scores,
    )
    (row,) = clusters.cluster_table(whole, np.ones(len(mean), bool))
    expected = stats.norm.interval(0.95, 0, covariance.mean() ** 0.5)[1]
    assert row["mean_upper"] - row["mean"] == pytest.approx(expected, rel=0.15)
    assert row["predicted_voxels"] == len(problem.holes)


def test_templates_come_from_a_local_cache_or_not_at_all(pair, tmp_path):
    def run(home):
        line = ["fit", "--highres", pair[1], "-o", tmp_path / "x", "--space", "MNI152NLin6Asym"]
        result = syn.spawn("dualres", *line, env={**os.environ, "TEMPLATEFLOW_HOME": str(home)})
        assert result.returncode == 0, result.stderr
        return result.stderr, (tmp_path / "x_report.html").read_text()

    error, page = run(tmp_path / "empty")
    assert "could not supply the template or atlas" in error
    assert "no anatomical image was available" in page

    stem = tmp_path / "home/tpl-MNI152NLin6Asym/tpl-MNI152NLin6Asym"
    template = syn.anatomy()
    halves = np.ones(template.shape, np.int16)
    halves[template.shape[0] // 2 :] = 2
    syn.save(template, stem.with_name(f"{stem.name}_res-01_T1w.nii.gz"))
    atlas = stem.with_name(f"{stem.name}_res-01_atlas-HOCPA_desc-th25_dseg.nii.gz")
    syn.save(syn.image_of(halves, template.affine), atlas)
    syn.write(
        stem.with_name(f"{stem.name}_atlas-HOCPA_dseg.tsv"), "index\tname\n1\t=West<b>\n2\tEast\n"
    )
    error, page = run(tmp_path / "home")
    assert "TemplateFlow" not in error
    assert "MNI152NLin6Asym template" in page
    assert "=West&lt;b&gt;" in page
    assert rows(tmp_path / "x_clusters.tsv")[0]["atlas_label"] == "'=West<b>"


def test_missing_templates_are_downloaded_into_the_cache(tmp_path, monkeypatch):
    import templateflow

    name = "tpl-MNI152NLin6Asym/tpl-MNI152NLin6Asym_res-01_T1w.nii.gz"
    syn.save(syn.anatomy(), tmp_path / "served" / name)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        client = partial(templateflow.TemplateFlowClient, tmp_path / "home", s3_root=address)
        monkeypatch.setattr(templateflow, "TemplateFlowClient", client)
        templates = Templates("MNI152NLin6Asym")
        found = templates.anatomy(), templates.atlas()
        server.shutdown()
    assert (found[0].data.shape, found[1]) == (syn.anatomy().shape, None)
    assert (tmp_path / "home" / name).stat().st_size > 0


def test_templateflow_is_untouched_outside_template_spaces(pair, tmp_path):
    environment = {**os.environ, "TEMPLATEFLOW_HOME": str(tmp_path / "home")}
    result = syn.spawn(
        "dualres", "fit", "--highres", pair[1], "-o", tmp_path / "x", env=environment
    )
    assert (result.returncode, (tmp_path / "home").exists()) == (0, False)


@pytest.mark.parametrize("doubtful", ["map", "anat"])
def test_no_navigation_map_from_a_header_without_orientation(fit, tmp_path, doubtful):
    images = {"map": syn.zmap(syn.COARSE), "anat": syn.anatomy()}
    images[doubtful].set_sform(None, 0)
    images[doubtful].set_qform(None, 0)
    summary = fit(images["map"], options=["--anat", syn.save(images["anat"], tmp_path / "t1.nii")])
    assert "t1.nii is not used" in " ".join(summary["Warnings"])
    assert not os.path.exists(f"{summary['prefix']}_labels_anat.nii.gz")


def test_the_lesion_follows_xform_and_needs_data_around_it(fit, dualres, tmp_path):
    def two_forms(image):
        image.set_sform(syn.rigid((0, 0, 0), (15, 0, 0)) @ image.affine)
        return image

    def lesion(centre, change=lambda image: image):
        affine, mask, points = syn.grid((1.5, 1.5, 1.5), extent=2 * syn.EXTENT)
        mask[mask.copy()] = np.linalg.norm(points - centre, axis=1) < 4
        return syn.save(change(syn.image_of(mask.astype(np.uint8), affine)), tmp_path / "l.nii")

    options = [
        "--xform",
        "qform",
        "--lesion-mask",
        lesion(syn.BLOB, two_forms),
        "--discoveries",
        20,
    ]
    summary = fit(two_forms(syn.zmap(syn.COARSE)), options=options)
    assert (summary["Lesion"]["Distance"], summary["Warnings"]) == (0, [])
    result = dualres(
        "threshold", summary["prefix"], "--lesion-mask", lesion((0, 0, 35)), "--no-report"
    )
    assert "of the lesion's surroundings have" in result.err


def test_no_laterality_without_activation(fit):
    side = fit(syn.zmap(syn.COARSE), options=["--midline", 0, "--discoveries", 3])["Laterality"]
    assert "too few" in side["Withheld"]
