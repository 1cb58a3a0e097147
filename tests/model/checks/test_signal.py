"""Whether a fit holds a clear signal."""

import nibabel as nib
import pytest

from tests import synthetic as syn


@pytest.mark.parametrize("options", [[], ["--covariance", 0.887, 0.135, 1]])
@pytest.mark.parametrize("grids", [[syn.FINE], [syn.FINE, syn.COARSE]])
@pytest.mark.parametrize("seed", [0, 1])
def test_pure_noise_gives_no_confident_map(fit, grids, options, seed):
    summary = fit(*(syn.zmap(edges, seed, lambda p: 0) for edges in grids), options=options)
    assert "signal" in summary["Warnings"][0]
    assert summary["LabelCounts"]["uncertain"] == summary["Voxels"]
    assert (
        b"No clear signal"
        in nib.load(f"{summary['prefix']}_decision.nii.gz").header["descrip"].item()
    )
