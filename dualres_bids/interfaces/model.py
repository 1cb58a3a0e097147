"""Interfaces of the four stages of the method."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..errors import ParameterError
from ..model.covariance.kernels import FAMILIES
from ..model.paper import MODELS, SAMPLERS
from ..model.samplers.chains import Settings
from ..steps.archive import read_record
from ..steps.covariance import estimate_covariance
from ..steps.sample import sample_posterior
from ..steps.stored import load_fit
from ..steps.threshold import threshold_decision
from ..steps.weights import build_weights
from .base import InFile, InputSpec, Stage
from .inputs import ImagesSpec, prepare_from


class _DataIn(ImagesSpec):
    data_file = InFile(xor=["highres"], desc="from PrepareImages, instead of the images")


class _DataStage(Stage):
    def _data(self, folder: Path) -> Path:
        given = self._given("data_file", "highres")
        if not given:
            raise ParameterError(f"{type(self).__name__} has no images; set highres or data_file.")
        return given.get("data_file") or prepare_from(self, given["highres"], folder)


class _CovarianceIn(_DataIn):
    kernel = traits.Enum(*FAMILIES, usedefault=True, desc="the covariance function")
    variance = traits.Float(desc="fix tau squared")
    bandwidth = traits.Float(desc="fix psi")
    exponent = traits.Either(traits.Float(), traits.Enum("free"), desc="nu (default 1), or free")


class _CovarianceOut(TraitedSpec):
    covariance_file = File(exists=True, desc="the kernel, as JSON")
    variance = traits.Float(desc="tau squared")
    bandwidth = traits.Float(desc="psi")
    exponent = traits.Float(desc="nu")
    fwhm = traits.Float(desc="the kernel's width in mm")


class EstimateCovariance(_DataStage):
    """Estimate the kernel by minimum contrast, from the standard image (or the only one)."""

    input_spec = _CovarianceIn
    output_spec = _CovarianceOut

    def _compute(self, folder: Path) -> Mapping[str, Any]:
        theta = self._given("kernel", "variance", "bandwidth", "exponent")
        theta = {name: None if value == "free" else value for name, value in theta.items()}
        path = estimate_covariance(self._data(folder), folder / "covariance.json", **theta)
        record = read_record(path)
        values = {key.lower(): record[key] for key in ("Variance", "Bandwidth", "Exponent", "FWHM")}
        return {"covariance_file": path, **values}


class _WeightsIn(_DataIn):
    covariance_file = InFile(mandatory=True, desc="from EstimateCovariance")
    neighborhood = traits.Either(traits.Float(), traits.Enum("fwhm"), desc="the radius in mm")


class _WeightsOut(TraitedSpec):
    weights_file = File(exists=True, desc="the sparse kriging weights")


class BuildWeights(_DataStage):
    """Build the local-kriging weights from the fine grid to each other image."""

    input_spec = _WeightsIn
    output_spec = _WeightsOut

    def _compute(self, folder: Path) -> Mapping[str, Any]:
        path = build_weights(
            self._data(folder),
            out_file=folder / "weights.npz",
            threads=self.inputs.num_threads,
            **self._given("covariance_file", "neighborhood", "mem_gb"),
        )
        return {"weights_file": path}


class _SampleIn(_DataIn):
    covariance_file = InFile(mandatory=True, desc="from EstimateCovariance")
    weights_file = InFile(mandatory=True, desc="from BuildWeights")
    model = traits.Enum(*MODELS, usedefault=True, desc="which of the paper's models")
    sampler = traits.Enum(*SAMPLERS, usedefault=True, desc="the sampler")
    chains = traits.Int(desc="chains")
    burnin = traits.Int(desc="iterations to drop from each chain")
    nsave = traits.Int(desc="draws to keep: in all (pathwise), or of each chain (hmc)")
    thin = traits.Int(desc="keep every so many draws")
    leapfrog = traits.Int(desc="HMC steps in an iteration")
    mhtarget = traits.Float(desc="HMC target acceptance rate")
    noise_order = traits.Bool(desc="hold the fine image to be the noisier (the default)")
    seed = traits.Int(desc="the random seed")
    samples = traits.Bool(desc="keep the draws on disk")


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


class SamplePosterior(_DataStage):
    """Sample the posterior, and write its maps on the fine image's grid."""

    input_spec = _SampleIn
    output_spec = _SampleOut

    def _compute(self, folder: Path) -> Mapping[str, Any]:
        chain = self._given("chains", "burnin", "nsave", "thin", "leapfrog", "mhtarget")
        files = sample_posterior(
            self._data(folder),
            out_dir=folder,
            settings=Settings(**chain, **self._given("seed", "noise_order")),
            threads=self.inputs.num_threads,
            **self._given(
                "covariance_file", "weights_file", "model", "sampler", "samples", "mem_gb"
            ),
        )
        fit_file = files.pop("fit")
        warnings = load_fit(fit_file).summary["Warnings"]
        for sentence in warnings:
            logging.getLogger("nipype.interface").warning(sentence)
        return {**files, "fit_file": fit_file, "warnings": warnings}


class _ThresholdIn(InputSpec):
    activation = InFile(mandatory=True, desc="from SamplePosterior")
    k1 = traits.Float(7.0, usedefault=True, desc="the penalty of a false negative")
    k2 = traits.Float(1.0, usedefault=True, desc="the penalty of a false positive")
    t = traits.Float(1.0, usedefault=True, desc="the penalty of any discovery")
    discoveries = traits.Int(desc="mark exactly this many voxels instead")


class _ThresholdOut(TraitedSpec):
    decision = File(exists=True, desc="the mask of discoveries")
    rule_file = File(exists=True, desc="the rule, as JSON")
    threshold = traits.Float(desc="the least activation that is marked")
    discoveries = traits.Int(desc="the number of marked voxels")


class ThresholdDecision(Stage):
    """Apply the paper's decision rule."""

    input_spec = _ThresholdIn
    output_spec = _ThresholdOut

    def _compute(self, folder: Path) -> Mapping[str, Any]:
        rule = self._given("k1", "k2", "t", "discoveries")
        files = threshold_decision(self.inputs.activation, folder, **rule)
        record = read_record(files["rule"])
        counts = {"threshold": record["Threshold"], "discoveries": record["Discoveries"]}
        return {"decision": files["decision"], "rule_file": files["rule"], **counts}
