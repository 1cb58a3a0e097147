"""The interfaces on their own."""

import nibabel as nib
import numpy as np
import pytest

from dualres_bids import interfaces
from dualres_bids.errors import DataError
from dualres_bids.interfaces import (
    BuildWeights,
    ClinicalDerivatives,
    EstimateCovariance,
    SamplePosterior,
    ThresholdDecision,
)
from tests import synthetic as syn


def test_the_four_interfaces_alone(pair, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    half = syn.values(pair[0]) != 0
    half[16:] = False
    mask = syn.save(
        syn.image_of(half.astype(np.uint8), nib.load(pair[0]).affine), tmp_path / "m.nii"
    )
    images = {"highres": pair[0], "stdres": pair[1], "masks": [mask, None]}
    kernel = EstimateCovariance(highres=pair[1], bandwidth=0.1).run().outputs
    assert (kernel.bandwidth, kernel.exponent) == (0.1, 1)
    images["covariance_file"] = kernel.covariance_file
    images["weights_file"] = BuildWeights(**images).run().outputs.weights_file
    maps = SamplePosterior(sampler="hmc", chains=2, burnin=10, nsave=10, **images).run().outputs
    assert np.array_equal(syn.values(maps.mean) != 0, half)
    assert "R-hat" in maps.warnings[-1]
    decided = ThresholdDecision(activation=maps.activation, discoveries=50).run().outputs
    assert syn.values(decided.decision).sum() == decided.discoveries == 50
    with pytest.raises(DataError, match="other images"):
        SamplePosterior(**images | {"masks": [None, None]}).run()


def test_files_of_different_fits_do_not_mix(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    a, b = (fit(syn.zmap(syn.COARSE, seed))["prefix"] for seed in (0, 1))
    decided = ThresholdDecision(activation=f"{b}_posterior_activation.nii.gz").run().outputs
    files = {"decision_file": decided.decision, "rule_file": decided.rule_file}
    with pytest.raises(DataError, match="another fit"):
        ClinicalDerivatives(fit_file=f"{a}_fit.npz", context_file=f"{a}_context.npz", **files).run()


@pytest.mark.parametrize("name", interfaces.__all__)
def test_a_public_interface_describes_itself_and_each_field(name):
    interface = getattr(interfaces, name)
    assert interface.__doc__
    for spec in (interface().inputs, interface.output_spec()):
        assert [field for field, trait in spec.items() if not trait.desc] == []
