"""A response that a stronger one pushes below the threshold."""

import re

import numpy as np

from tests import synthetic as syn

WEAK = np.array([12, -10, 0])


def two_responses(points):
    strong, weak = (np.linalg.norm(points - centre, axis=1) for centre in (syn.BLOB, WEAK))
    return 22 * np.exp(-(strong**2) / 40) + 4.5 * np.exp(-(weak**2) / 60)


def test_the_warning_names_a_k1_that_includes_it(fit, dualres):
    image = syn.zmap(signal=two_responses)
    summary = fit(image, options=syn.THETA)
    (message,) = (n["Message"] for n in summary["Notices"] if n["Code"] == "below-threshold")
    *place, k1 = map(int, re.search(r"\((\S+), (\S+), (\S+)\).*--k1 (\d+)", message).groups())
    assert np.linalg.norm(place - WEAK) < 5
    voxel = tuple(np.rint(np.linalg.inv(image.affine) @ [*place, 1])[:3].astype(int))
    decision = f"{summary['prefix']}_decision.nii.gz"
    assert not syn.values(decision)[voxel]
    dualres("threshold", summary["prefix"], "--k1", k1, "--no-report")
    assert syn.values(decision)[voxel]
    assert "below-threshold" not in syn.codes(syn.read(f"{summary['prefix']}_summary.json"))
