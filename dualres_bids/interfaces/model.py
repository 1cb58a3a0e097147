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
    data_file = InFile(
        xor=["highres"],
        desc="the data_file of PrepareImages, in place of highres and the inputs that go with it",
    )


class _DataStage(StepInterface):
    """A stage that takes prepared images, or else prepares them itself."""

    def _compute(self, values: dict[str, Any]) -> Values:
        if not values.keys() & {"data_file", "highres"}:
            raise ParameterError(f"{type(self).__name__} has no images; set highres or data_file.")
        data = values.get("data_file") or prepare_from(values)["data"]
        return super()._compute(values | {"data_file": data})


@takes(CovarianceOptions)
class _CovarianceIn(_DataIn):
    pass


class _CovarianceOut(TraitedSpec):
    covariance_file = File(
        exists=True, desc="the estimates as JSON, for BuildWeights and SamplePosterior"
    )
    variance = traits.Float(desc="the variance (tau squared) of the paper's kernel")
    bandwidth = traits.Float(desc="the bandwidth (psi) of the paper's kernel")
    exponent = traits.Float(desc="the exponent (nu) of the paper's kernel")
    fwhm = traits.Float(desc="the full width at half maximum of the paper's kernel, in mm")


class EstimateCovariance(_DataStage):
    """Estimate the spatial covariance of the activation from the z maps.

    The paper's kernel is fitted by minimum contrast. With ``method="adaptive"`` the adaptive
    model's parameters, such as each run's gain and noise, are estimated too. The later nodes follow
    this node's method, which is the paper's unless it is set.
    """

    input_spec = _CovarianceIn
    output_spec = _CovarianceOut
    _step = staticmethod(estimate_covariance)

    def _default_warning(self, values: dict[str, Any]) -> str | None:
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
    covariance_file = InFile(mandatory=True, desc="the covariance_file of EstimateCovariance")


class _WeightsOut(TraitedSpec):
    weights_file = File(exists=True, desc="the sparse weight matrices, for SamplePosterior")


class BuildWeights(_DataStage):
    """Build the weights that lead from the high-resolution grid to the voxels of each other z map.

    They are kriging weights for the paper's model, and averaging weights for the adaptive one.
    """

    input_spec = _WeightsIn
    output_spec = _WeightsOut
    _step = staticmethod(build_weights)


@takes(SampleOptions)
class _SampleIn(_DataIn):
    covariance_file = InFile(mandatory=True, desc="the covariance_file of EstimateCovariance")
    weights_file = InFile(
        mandatory=True, desc="the weights_file of BuildWeights, built from the same z maps"
    )


class _SampleOut(WarningsSpec):
    mean = File(exists=True, desc="the map of the posterior mean, on the z scale")
    variance = File(exists=True, desc="the map of the posterior variance")
    activation = File(
        exists=True,
        desc="the map of signal strength relative to the strongest voxel (the paper's f-bar); it "
        "is not a probability",
    )
    residual = File(exists=True, desc="the high-resolution z map less the posterior mean")
    predicted = File(
        exists=True, desc="the mask of voxels that were fitted without high-resolution data"
    )
    delay = File(
        desc="the map of the seconds by which a voxel responds later than is usual in its run; "
        "only if the z maps came with run_files"
    )
    rhat = File(desc="the map of split R-hat; only with the hmc sampler")
    ess = File(desc="the map of the effective sample size; only with the hmc sampler")
    samples = File(desc="every draw as a row of text; only if the input samples is true")
    fit_file = File(exists=True, desc="the stored fit, for ThresholdDecision and the later nodes")


class SamplePosterior(_DataStage):
    """Sample the posterior of the activation, and write its maps on the high-resolution grid.

    A given ``seed`` gives the same maps on any number of threads.
    """

    input_spec = _SampleIn
    output_spec = _SampleOut
    _step = staticmethod(sample_posterior)


@takes(RuleOptions)
class _ThresholdIn(InputSpec):
    fit_file = InFile(desc="the fit_file of SamplePosterior; if it is given, activation is ignored")
    activation = InFile(
        desc="the activation map of SamplePosterior, which alone allows only the relative rule"
    )


class _ThresholdOut(WarningsSpec):
    decision = File(exists=True, desc="the mask of marked voxels (discoveries) of either sign")
    possible = File(
        desc="the mask of voxels that may respond, but are not marked; only under the areas rule"
    )
    support = File(
        desc="the map of the threshold up to which each voxel is marked; only under the areas rule"
    )
    rule_file = File(
        exists=True, desc="the rule and its threshold as JSON, for ClinicalDerivatives"
    )
    threshold = traits.Float(
        desc="the threshold: on support under the areas rule, and else on activation"
    )
    discoveries = traits.Int(desc="the number of marked voxels")


class ThresholdDecision(StepInterface):
    """Mark the tissue to spare.

    Given a ``fit_file``, the default is the areas rule for an adaptive fit, and the relative rule
    for a fit of the paper's model. Given only ``activation``, it is the relative rule. An empty
    mask does not mean that there is nothing to spare, so read the ``warnings``.
    """

    input_spec = _ThresholdIn
    output_spec = _ThresholdOut

    def _default_warning(self, values: dict[str, Any]) -> str | None:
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
