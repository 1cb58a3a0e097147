"""The BIDS-App on raw runs that a known field distorts."""

import nibabel as nib
import numpy as np
import pytest

from dualres_bids.clinical.labels import INACTIVE
from dualres_bids.geometry.brain import brain_mask
from dualres_bids.geometry.grids import apply_affine, lookup
from tests import synthetic as syn
from tests.fields import Encoding, placed, sinus_and_ears
from tests.fmriprep import only
from tests.raw import PROTOCOLS, QUICK, position_of, undistorted, with_field_map, write_raw

pytestmark = pytest.mark.slow
ENCODINGS = {"a": Encoding(1, -0.05), "b": Encoding(1, 0.025, (1, 0, 2), (1,))}
POINTS = undistorted().within(brain_mask(undistorted())).points


def errors(out):
    """By run, the mean mm from where the app puts the brain to where it is."""
    found = []
    for acq, encoding in ENCODINGS.items():
        way = np.array([0, encoding.seconds * PROTOCOLS[acq].edges[1], 0])
        seen = apply_affine(position_of(acq), POINTS) + sinus_and_ears(POINTS)[:, None] * way
        places = placed(out, f"sub-01_task-t_acq-{acq}", seen, way)
        found.append(np.linalg.norm(places - POINTS, axis=1).mean())
    return np.array(found)


def test_each_run_is_put_where_the_tissue_is_unless_that_is_turned_off(bids_app, tmp_path):
    raw, out = write_raw(tmp_path / "raw"), tmp_path / "out"
    with_field_map(raw / "sub-01", "ab", "phasediff", ENCODINGS)
    line = [raw, out, "participant", *QUICK]
    assert "field from" in bids_app(*line, "--dry-run").out
    bids_app(*line)
    summary = syn.read(only(out, "*_summary.json"))
    assert syn.codes(summary) == {"field-map-assumed", "volumes-dropped"}
    assert errors(out).max() < 0.6
    fine, coarse = summary["Distortion"]
    assert fine["Percentile95"] > 1.3 * coarse["Percentile95"] > 3
    assert fine["NearLesion"] > 0
    assert min(area["MovedMm"] for area in summary["Areas"]) > 0
    page = only(out, "sub-01.html").read_text()
    assert "before and after the correction of distortion" in page
    assert "Moved by the correction" in page
    assert "not for distortion" not in page

    labels = nib.load(only(out, "*desc-navigation_dseg.nii.gz"))
    inactive = lookup(np.asarray(labels.dataobj), labels.affine, POINTS) == INACTIVE
    half = np.array([0, 0.5, 0])
    slope = 4 * 0.05 * np.abs(sinus_and_ears(POINTS + half) - sinus_and_ears(POINTS - half))
    assert inactive[slope < 0.1].mean() > 0.3
    assert not inactive[slope > 0.5].any()
    assert (slope > 0.5).sum() > 100

    sidecar = syn.read(only(out, "*_fieldmap.json"))
    assert (sidecar["Units"], len(sidecar["Sources"])) == ("Hz", 2)
    syn.validate(out)

    bids_app(*line, "--no-report", "--no-correct-distortion")
    assert "distortion-uncorrected" in syn.codes(syn.read(only(out, "*_summary.json")))
    assert errors(out).min() > 1
    assert not list(out.rglob("*fieldmap*"))


def test_opposed_runs_correct_each_other(bids_app, tmp_path):
    raw, out = write_raw(tmp_path / "raw"), tmp_path / "out"
    with_field_map(raw / "sub-01", "ab", None, ENCODINGS)
    bids_app(raw, out, "participant", "--no-report", *QUICK)
    assert len(syn.read(only(out, "*_summary.json"))["Distortion"]) == 2
    assert errors(out).max() < 0.8
