"""The two decision rules, from the commands and the nodes to the page and the PDF."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from pypdf import PdfReader

from dualres_bids import interfaces
from dualres_bids.datasets.layout.paths import find_fit
from dualres_bids.errors import ParameterError
from dualres_bids.notices import Code, Notice
from dualres_bids.records.results import stored_result
from dualres_bids.reports.findings.briefing import brief
from tests import synthetic as syn
from tests.patient import response

STORED = Path(__file__).parents[1] / "records/stored"
EXTENT = np.array([120.0, 90, 70])
STRONG, LESSER, FAINT = (-30, 0, 0), (10, -22, 0), (30, 15, 0)


def run(seed, blobs, edge=3.0):
    return syn.zmap((edge,) * 3, seed, response(blobs), extent=EXTENT)


def distances(path, centre):
    """From ``centre`` to each voxel that is set."""
    points = nib.affines.apply_affine(nib.load(path).affine, np.argwhere(syn.values(path)))
    return np.linalg.norm(points - centre, axis=1)


@pytest.fixture(scope="session")
def three_areas(once, tmp_path_factory):
    """Only the fine run has the lesser area. A lesion lies beside a faint one."""

    def line(folder):
        inputs = tmp_path_factory.mktemp("areas")
        shared = [(STRONG, 6, 9), (FAINT, 3.5, 1.9)]
        fine = run(0, [*shared, (LESSER, 5, 7)])
        points = nib.affines.apply_affine(fine.affine, np.moveaxis(np.indices(fine.shape), 0, -1))
        ball = np.linalg.norm(points - (42, 15, 0), axis=-1) < 6
        images = {
            "--highres": (fine, "fine"),
            "--stdres": (run(1, shared, 4.5), "coarse"),
            "--lesion-mask": (syn.image_of(ball.astype("u1"), fine.affine), "lesion"),
        }
        words = ["fit", "-o", folder / "x", *syn.FEW]
        for flag, (image, name) in images.items():
            words += [flag, syn.save(image, inputs / f"sub-01_{name}_z.nii")]
        return words

    return once("three-areas", line) / "x"


def test_the_areas_with_their_centres_and_runs(three_areas):
    summary, rows = syn.read(f"{three_areas}_summary.json"), syn.rows(f"{three_areas}_clusters.tsv")
    assert summary["Rule"]["Name"] == "areas"
    assert len(rows) == len(summary["Areas"]) == 2
    for row, centre in zip(rows, (STRONG, LESSER), strict=True):
        assert [float(row[f"centre_{axis}"]) for axis in "xyz"] == pytest.approx(centre, abs=1.5)
    assert [(row["shown_by"], row["not_shown_by"]) for row in rows] == [
        ("sub-01_fine_z.nii, sub-01_coarse_z.nii", "n/a"),
        ("sub-01_fine_z.nii", "sub-01_coarse_z.nii"),
    ]
    assert "1 of 2: fine" in Path(f"{three_areas}_report.html").read_text()


def test_possible_tissue_is_named_beside_the_lesion_and_never_activated(three_areas):
    possible, decision = (f"{three_areas}_{name}.nii.gz" for name in ("possible", "decision"))
    assert distances(possible, FAINT).min() < 4 < 15 < distances(decision, FAINT).min()
    assert set(syn.values(f"{three_areas}_labels.nii.gz")[syn.values(possible) > 0]) == {4}
    span = syn.read(f"{three_areas}_summary.json")["Lesion"]["Range"]
    assert span["Least"] < span["Possible"] < 10 < span["Nearest"] < span["Most"]
    assert span["Nearest"] == pytest.approx(distances(decision, (42, 15, 0)).min() - 5, abs=2)
    page = Path(f"{three_areas}_report.html").read_text().partition('class="scene')[0]
    pdf = " ".join(PdfReader(f"{three_areas}_report.pdf").pages[0].extract_text().split())
    for text in (page, pdf):
        assert f"possible activation: {int(span['Possible'])} mm" in text
        assert (
            f"if repeated, expect {int(span['Least'])} to {int(np.ceil(span['Most']))} mm" in text
        )


def test_a_stored_fit_keeps_its_rule_until_it_is_given_another(three_areas, dualres, tmp_path):
    prefix = shutil.copytree(three_areas.parent, tmp_path / "out") / "x"

    def decided(*options):
        dualres("threshold", prefix, "--no-report", *options)
        return syn.values(f"{prefix}_decision.nii.gz") > 0

    first, activation = decided(), syn.values(f"{prefix}_posterior_activation.nii.gz")
    assert (first == (syn.values(f"{prefix}_support.nii.gz") >= 0.3)).all()
    fewer, more = decided("--k1", 4), decided("--k1", 12)
    assert (fewer <= first).all() and (first <= more).all()
    assert fewer.sum() < first.sum() < more.sum()
    assert decided("--discoveries", 5000).sum() == 5000
    assert (decided("--rule", "relative", "--k1", 7) == (activation >= 0.3)).all()
    assert (decided("--k1", 12) == (activation >= 0.2)).all()
    assert not any(Path(f"{prefix}_{name}.nii.gz").exists() for name in ("possible", "support"))
    assert (decided("--rule", "areas", "--k1", 7) == first).all()


def test_a_released_fit_can_be_given_the_areas_rule(dualres, tmp_path):
    out = shutil.copytree(STORED / "format-2-app", tmp_path / "out")
    (fit,), (summary,) = out.glob("**/*_fit.npz"), out.glob("**/*_summary.json")
    before = syn.read(summary)["Clusters"]
    dualres("threshold", fit, "--rule", "areas")
    assert 0 < len(syn.read(summary)["Areas"]) < before / 3
    assert "if repeated, expect " in (out / "sub-01.html").read_text()


def test_the_node_follows_the_fit_but_a_bare_map_is_relative(three_areas, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    activation = f"{three_areas}_posterior_activation.nii.gz"
    bare = interfaces.ThresholdDecision(activation=activation).run().outputs
    assert (syn.values(bare.decision) == (syn.values(activation) >= 0.3)).all()
    with_fit = interfaces.ThresholdDecision(fit_file=f"{three_areas}_fit.npz").run().outputs
    assert (syn.values(with_fit.decision) == syn.values(f"{three_areas}_decision.nii.gz")).all()
    with pytest.raises(ParameterError, match="give the fit_file"):
        interfaces.ThresholdDecision(activation=activation, rule="areas").run()


def test_noise_has_no_marks(fit):
    assert fit(run(0, []))["Discoveries"] == 0
    assert fit(run(0, []), options=["--rule", "relative"])["Discoveries"] > 0


def test_the_papers_method_keeps_its_rule(fit, pair):
    summary = fit(pair[1], options=["--method", "paper"])
    prefix = summary["prefix"]
    marked = syn.values(f"{prefix}_posterior_activation.nii.gz") >= 0.3
    assert summary["Rule"]["Name"] == "relative"
    assert (syn.values(f"{prefix}_decision.nii.gz") == marked).all()


@pytest.mark.parametrize("options", [(), ("--k1", 30), ("--discoveries", 50)])
def test_a_clear_signal_without_an_area_is_no_plain_yes(fit, options, tmp_path, monkeypatch):
    summary = fit(run(0, [(STRONG, 6, -8)]), options=options)
    assert summary["ClearSignal"]
    assert summary["Areas"][0]["Sign"] == "negative"
    assert "no-firm-area" in syn.codes(summary)
    monkeypatch.chdir(tmp_path)
    node = interfaces.ThresholdDecision(fit_file=f"{summary['prefix']}_fit.npz").run()
    assert "no-firm-area" in syn.codes({"Notices": node.outputs.notices})


def test_an_unusable_map_still_names_what_lies_beside_the_lesion(three_areas):
    result = stored_result(find_fit(three_areas), 0).with_notices(
        [Notice(Code.TASK_MOTION, "Moved.")]
    )
    cell = brief([result]).rows[0].lesion
    assert (cell.text, cell.alerts) == ("Not given", ["possible activation within 10 mm"])
    assert "cannot rule out" in cell.details[0]


def test_averaged_repeats_show_an_area_one_by_one(bids_app, tmp_path):
    for number, blobs in {1: [(LESSER, 5, 8)], 2: []}.items():
        image = run(number, [(STRONG, 6, 9), *blobs], 4.0)
        syn.save(image, tmp_path / f"in/sub-01/func/sub-01_task-t_run-{number}_{syn.MAP}")
    bids_app(tmp_path / "in", tmp_path / "out", "participant", "--nprocs", 1, *syn.FEW)
    summary = syn.read(next(tmp_path.glob("out/**/*_summary.json")))
    assert len(summary["Images"]) == 1
    page = (tmp_path / "out/sub-01.html").read_text()
    assert ">2 of 2<" in page
    assert ">1 of 2: run-1<" in page


def test_real_visits_repeat_and_made_up_designs_have_no_marks(real_data, fit):
    def marks(contrast, fine, coarse):
        names = f"{contrast}_run-{fine}_fine", f"{contrast}_run-{coarse}_coarse"
        summary = fit(*(real_data / f"repeats-z/{name}.nii.gz" for name in names))
        return syn.values(f"{summary['prefix']}_labels.nii.gz") == 1, summary["Clusters"]

    (a, many), (b, more) = marks("objects", 1, 2), marks("objects", 3, 4)
    assert 2 * (a & b).sum() / (a.sum() + b.sum()) > 0.78
    assert max(many, more) < 20
    assert marks("null0", 1, 2)[1] == 0
