"""A program written against a release keeps working."""

from pathlib import Path

import pytest

from dualres_bids.workflows import init_dualres_wf
from tests import synthetic as syn
from tests.released.surface import surface

#: The keywords of the releases, each with a value that is not its default.
KEYWORDS = {
    "prepare": {"xform": "qform", "align": True, "fill_holes": False}
    | {"check_placement": False, "transform_format": "world"},
    "covariance": {"kernel": "rational-quadratic", "exponent": "free", "method": "paper"},
    "weights": {"neighborhood": "fwhm"},
    "sample": {"model": "high", "sampler": "hmc", "chains": 2, "burnin": 3, "nsave": 5, "thin": 2}
    | {"leapfrog": 7, "mhtarget": 0.8, "samples": True, "noise_order": False, "seed": 4},
    "threshold": {"k1": 9, "k2": 2, "t": 0, "discoveries": 30},
}


def test_all_that_a_release_offered_is_still_there(tmp_path):
    """The JSON files are frozen: never regenerate one, add another."""
    now, releases = surface(tmp_path), sorted(Path(__file__).parent.glob("*.json"))
    assert releases
    for release in releases:
        for part, promises in syn.read(release).items():
            assert part in now, f"{release.stem} wrote {part}"
            assert set(promises) - set(now[part]) == set(), f"{part} of {release.stem}"


def test_the_workflows_keywords_reach_their_nodes():
    keywords = {name: value for own in KEYWORDS.values() for name, value in own.items()}
    workflow = init_dualres_wf(name="own", omp_nthreads=2, **keywords)
    for node, own in KEYWORDS.items():
        assert own.items() <= workflow.get_node(node).inputs.get().items()
    fixed = init_dualres_wf(covariance=[1.5, 0.1, 2], seed=None).inputs.covariance
    assert (fixed.variance, fixed.bandwidth, fixed.exponent) == (1.5, 0.1, 2)
    assert init_dualres_wf(covariance=(1, 0.1, None)).inputs.covariance.exponent == "free"
    with pytest.raises(TypeError, match="k3"):
        init_dualres_wf(k3=1)
