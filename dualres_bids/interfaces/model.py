"""Interfaces of the four stages of the method."""

from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..errors import ParameterError
from ..options.stages import CovarianceOptions, RuleOptions, SampleOptions, WeightsOptions
from ..records.inputs import Covariance
from ..records.store import load
from ..stages import Values, call
from ..steps.findings.threshold import threshold_fit, threshold_map
from ..steps.fit.covariance import estimate_covariance
from ..steps.fit.sample import sample_posterior
from ..steps.fit.weights import build_weights
from .base import InFile, InputSpec, StepInterface, WarningsSpec
from .inputs import ImagesSpec, prepare_from
from .options import takes


class _DataIn(ImagesSpec):
    data_file = InFile(xor=["highres"], desc="from PrepareImages, instead of the images")


class _DataStage(StepInterface):
    def _compute(self, values: dict[str, Any]) -> Values:
        if not values.keys() & {"data_file", "highres"}:
            raise ParameterError(f"{type(self).__name__} has no images; set highres or data_file.")
        data = values.get("data_file") or prepare_from(values)["data"]
        return super()._compute(values | {"data_file": data})


@takes(CovarianceOptions)
class _CovarianceIn(_DataIn):
    pass


class _CovarianceOut(TraitedSpec):
    covariance_file = File(exists=True, desc="the estimates, as JSON")
    variance = traits.Float(desc="tau squared")
    bandwidth = traits.Float(desc="psi")
    exponent = traits.Float(desc="nu")
    fwhm = traits.Float(desc="the width of the paper's kernel in mm")


class EstimateCovariance(_DataStage):
    """Estimate the paper's kernel, and with ``method="adaptive"`` each run's gain and noise."""

    input_spec = _CovarianceIn
    output_spec = _CovarianceOut
    _step = staticmethod(estimate_covariance)

    def _departure(self, values: dict[str, Any]) -> str | None:
        if "method" in values or any(CovarianceOptions.of(values).paper_flags().values()):
            return None
        return (
            "has no method, so the paper's model is fitted. init_dualres_wf and the commands fit "
            'the adaptive one, which marks other voxels; set method to "adaptive" or "paper".'
        )

    def _compute(self, values: dict[str, Any]) -> Values:
        results = super()._compute(values)
        return vars(load(results["covariance"], Covariance)) | dict(results)


@takes(WeightsOptions)
class _WeightsIn(_DataIn):
    covariance_file = InFile(mandatory=True, desc="from EstimateCovariance")


class _WeightsOut(TraitedSpec):
    weights_file = File(exists=True, desc="the sparse weights")


class BuildWeights(_DataStage):
    """Build the weights from the fine grid to each other image."""

    input_spec = _WeightsIn
    output_spec = _WeightsOut
    _step = staticmethod(build_weights)


@takes(SampleOptions)
class _SampleIn(_DataIn):
    covariance_file = InFile(mandatory=True, desc="from EstimateCovariance")
    weights_file = InFile(mandatory=True, desc="from BuildWeights")


class _SampleOut(WarningsSpec):
    mean = File(exists=True, desc="the posterior mean")
    variance = File(exists=True, desc="the posterior variance")
    activation = File(exists=True, desc="the paper's f-bar")
    residual = File(exists=True, desc="the fine image less the mean")
    predicted = File(exists=True, desc="a mask of voxels without fine data")
    delay = File(desc="each response's delay in seconds, if the images came with run_files")
    rhat = File(desc="split R-hat (hmc)")
    ess = File(desc="effective sample size (hmc)")
    samples = File(desc="the draws, if asked for")
    fit_file = File(exists=True, desc="the stored fit")


class SamplePosterior(_DataStage):
    """Sample the posterior, and write its maps on the fine image's grid."""

    input_spec = _SampleIn
    output_spec = _SampleOut
    _step = staticmethod(sample_posterior)


@takes(RuleOptions)
class _ThresholdIn(InputSpec):
    fit_file = InFile(desc="from SamplePosterior; it comes before activation")
    activation = InFile(desc="from SamplePosterior; it allows only the relative rule")


class _ThresholdOut(WarningsSpec):
    decision = File(exists=True, desc="the mask of discoveries")
    possible = File(desc="under the areas rule, the mask of possible tissue")
    support = File(desc="under the areas rule, the threshold up to which each voxel is marked")
    rule_file = File(exists=True, desc="the rule, as JSON")
    threshold = traits.Float(desc="the least activation, or support, that is marked")
    discoveries = traits.Int(desc="the number of marked voxels")


class ThresholdDecision(StepInterface):
    """Mark the tissue to spare: by the fit's own rule, or by the paper's from ``activation``."""

    input_spec = _ThresholdIn
    output_spec = _ThresholdOut

    def _departure(self, values: dict[str, Any]) -> str | None:
        if values.keys() & {"fit_file", "rule"}:
            return None
        return (
            "has no fit_file, so it applies the paper's relative rule. init_dualres_wf gives an "
            'adaptive fit the areas rule; connect fit_file, or set rule to "relative".'
        )

    def _compute(self, values: dict[str, Any]) -> Values:
        if not values.keys() & {"fit_file", "activation"}:
            raise ParameterError("ThresholdDecision has no input; set fit_file or activation.")
        return call(threshold_fit if "fit_file" in values else threshold_map, values)
