"""Interfaces of the four stages of the method."""

from collections.abc import Mapping
from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec, traits

from ..errors import ParameterError
from ..options.stages import (
    CovarianceOptions,
    RuleOptions,
    SampleOptions,
    WeightsOptions,
)
from ..records.findings import Decision
from ..records.fit import Fit
from ..records.inputs import Covariance
from ..records.store import load
from ..steps.covariance import estimate_covariance
from ..steps.sample import sample_posterior
from ..steps.threshold import decision_notices, threshold_fit, threshold_map
from ..steps.weights import build_weights
from .base import InFile, InputSpec, Stage, log_notices, notice_outputs, notices_trait
from .inputs import ImagesSpec, prepare_from
from .options import takes


class _DataIn(ImagesSpec):
    data_file = InFile(xor=["highres"], desc="from PrepareImages, instead of the images")


class _DataStage(Stage):
    def _data(self, folder: Path) -> Path:
        given = self._given("data_file", "highres")
        if not given:
            raise ParameterError(f"{type(self).__name__} has no images; set highres or data_file.")
        return given.get("data_file") or prepare_from(self, given["highres"], folder)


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

    def _compute(self, folder: Path) -> Mapping[str, object]:
        options = self._options(CovarianceOptions)
        path = estimate_covariance(self._data(folder), folder / "covariance.json", options)
        kernel = load(path, Covariance)
        return {
            "covariance_file": path,
            "variance": kernel.variance,
            "bandwidth": kernel.bandwidth,
            "exponent": kernel.exponent,
            "fwhm": kernel.fwhm,
        }


@takes(WeightsOptions)
class _WeightsIn(_DataIn):
    covariance_file = InFile(mandatory=True, desc="from EstimateCovariance")


class _WeightsOut(TraitedSpec):
    weights_file = File(exists=True, desc="the sparse weights")


class BuildWeights(_DataStage):
    """Build the weights from the fine grid to each other image."""

    input_spec = _WeightsIn
    output_spec = _WeightsOut

    def _compute(self, folder: Path) -> Mapping[str, object]:
        path = build_weights(
            self._data(folder),
            out_file=folder / "weights.npz",
            threads=self.inputs.num_threads,
            options=self._options(WeightsOptions),
            **self._given("covariance_file", "mem_gb"),
        )
        return {"weights_file": path}


@takes(SampleOptions)
class _SampleIn(_DataIn):
    covariance_file = InFile(mandatory=True, desc="from EstimateCovariance")
    weights_file = InFile(mandatory=True, desc="from BuildWeights")


class _SampleOut(TraitedSpec):
    mean = File(exists=True, desc="the posterior mean")
    variance = File(exists=True, desc="the posterior variance")
    activation = File(exists=True, desc="the paper's f-bar")
    residual = File(exists=True, desc="the fine image less the mean")
    predicted = File(exists=True, desc="a mask of voxels without fine data")
    rhat = File(desc="split R-hat (hmc)")
    ess = File(desc="effective sample size (hmc)")
    samples = File(desc="the draws, if asked for")
    fit_file = File(exists=True, desc="the stored fit")
    warnings = traits.List(traits.Str(), desc="sentences that must reach the maps' reader")
    notices = notices_trait()


class SamplePosterior(_DataStage):
    """Sample the posterior, and write its maps on the fine image's grid."""

    input_spec = _SampleIn
    output_spec = _SampleOut

    def _compute(self, folder: Path) -> Mapping[str, object]:
        files = sample_posterior(
            self._data(folder),
            out_dir=folder,
            options=self._options(SampleOptions),
            threads=self.inputs.num_threads,
            **self._given("covariance_file", "weights_file", "mem_gb"),
        )
        fit_file = files.pop("fit")
        notices = load(fit_file, Fit).summary.notices
        log_notices(notices)
        return {**files, "fit_file": fit_file, **notice_outputs(notices, "warnings")}


@takes(RuleOptions)
class _ThresholdIn(InputSpec):
    fit_file = InFile(desc="from SamplePosterior; it comes before activation")
    activation = InFile(desc="from SamplePosterior; it allows only the relative rule")


class _ThresholdOut(TraitedSpec):
    decision = File(exists=True, desc="the mask of discoveries")
    possible = File(desc="under the areas rule, the mask of possible tissue")
    support = File(desc="under the areas rule, the threshold up to which each voxel is marked")
    warnings = traits.List(traits.Str(), desc="with fit_file, those of the fit and the decision")
    notices = notices_trait()
    rule_file = File(exists=True, desc="the rule, as JSON")
    threshold = traits.Float(desc="the least activation, or support, that is marked")
    discoveries = traits.Int(desc="the number of marked voxels")


class ThresholdDecision(Stage):
    """Mark the tissue to spare: by the fit's own rule, or by the paper's from ``activation``."""

    input_spec = _ThresholdIn
    output_spec = _ThresholdOut

    def _compute(self, folder: Path) -> Mapping[str, object]:
        given, rule = self._given("fit_file", "activation"), self._options(RuleOptions)
        if "fit_file" in given:
            files = threshold_fit(given["fit_file"], folder, rule)
        elif "activation" in given:
            files = threshold_map(given["activation"], folder, rule)
        else:
            raise ParameterError("ThresholdDecision has no input; set fit_file or activation.")
        rule_file = files.pop("rule")
        decision = load(rule_file, Decision)
        notices = decision_notices(given["fit_file"], decision.rule) if "fit_file" in given else []
        counts = {"threshold": decision.threshold, "discoveries": decision.discoveries}
        return {**files, "rule_file": rule_file, **counts, **notice_outputs(notices, "warnings")}
