"""Interfaces of the clinical derivatives and the report."""

from collections.abc import Mapping
from pathlib import Path

from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from ..options.stages import FindingsOptions, PlaceOptions
from ..steps.findings import derive_findings
from ..steps.locate import locate_anatomy
from ..steps.quality import collect_quality
from ..steps.report import write_report
from ..steps.site import Surroundings
from .base import InFile, InputSpec, Stage
from .options import ResourceSpec, takes


@takes(PlaceOptions)
class LocateSpec(InputSpec):
    """What a fit is placed among."""

    data_file = InFile(mandatory=True, desc="from PrepareImages, or SamplePosterior's fit_file")
    anat = InFile(desc="an anatomical image in the common space")
    registered = traits.Bool(desc="false if only scanner coordinates tie the runs to anat")
    reference = InFile(desc="the fine run's BOLD reference, shown if there is no anat")
    space = traits.Str(desc="the common space's BIDS label, such as MNI152NLin6Asym")
    lesion_transform = InFile(desc="an ITK or LTA transform of the lesion mask to the common space")
    registration_file = InFile(desc="from RegisterRuns, if that placed the runs")


class _LocateOut(TraitedSpec):
    context_file = File(exists=True, desc="the anatomy, lesion, sides and atlas labels")


class LocateAnatomy(Stage):
    """Relate the fitted voxels to the anatomy, the lesion, the midline and an atlas."""

    input_spec = LocateSpec
    output_spec = _LocateOut

    def _compute(self, folder: Path) -> Mapping[str, object]:
        given = self._options(Surroundings)
        return {
            "context_file": locate_anatomy(self.inputs.data_file, folder / "context.npz", given)
        }


class _QualityIn(InputSpec):
    fit_file = InFile(mandatory=True, desc="from SamplePosterior")
    context_file = InFile(mandatory=True, desc="from LocateAnatomy")
    run_files = InputMultiObject(
        InFile(), mandatory=True, desc="from FitFirstLevel, one for each image, the fine one first"
    )


class CollectQuality(Stage):
    """Add the runs' checks and time courses to the context, for the summary and the report."""

    input_spec = _QualityIn
    output_spec = _LocateOut

    def _compute(self, folder: Path) -> Mapping[str, object]:
        given = self._given("fit_file", "context_file", "run_files")
        return {"context_file": collect_quality(out_file=folder / "context.npz", **given)}


@takes(FindingsOptions)
class _ClinicalIn(ResourceSpec):
    fit_file = InFile(mandatory=True, desc="from SamplePosterior")
    context_file = InFile(mandatory=True, desc="from LocateAnatomy")
    decision_file = InFile(mandatory=True, desc="from ThresholdDecision")
    rule_file = InFile(mandatory=True, desc="from ThresholdDecision")
    comparison = traits.List(traits.Dict(), desc="rows of a held-out comparison to report")


class _ClinicalOut(TraitedSpec):
    clusters = File(exists=True, desc="the cluster table")
    laterality = File(desc="the laterality table, unless withheld")
    regions = File(desc="the laterality of each region over thresholds, unless withheld")
    lesion_curve = File(desc="discoveries near the lesion, if there is one")
    probability = File(exists=True, desc="the probability that the mean exceeds effect")
    credible_sets = File(exists=True, desc="simultaneous credible sets of that region")
    labels = File(exists=True, desc="the tissue labels")
    labels_anat = File(desc="the tissue labels on the anatomical grid")
    summary = File(exists=True, desc="the fit's summary")
    findings = File(exists=True, desc="the tables, for WriteReport")


class ClinicalDerivatives(Stage):
    """Write the cluster, laterality and lesion tables, the label maps and the summary."""

    input_spec = _ClinicalIn
    output_spec = _ClinicalOut

    def _compute(self, folder: Path) -> Mapping[str, object]:
        return derive_findings(
            **self._given("fit_file", "context_file", "decision_file", "rule_file"),
            **self._given("comparison"),
            options=self._options(FindingsOptions),
            out_dir=folder,
            threads=self.inputs.num_threads,
        )


class _ReportIn(InputSpec):
    fit_file = InFile(mandatory=True, desc="from SamplePosterior")
    context_file = InFile(mandatory=True, desc="from LocateAnatomy")
    findings_file = InFile(mandatory=True, desc="from ClinicalDerivatives")
    title = traits.Str("Dual-resolution fMRI", usedefault=True, desc="the heading")
    whole_page = traits.Bool(True, usedefault=True, desc="false for a section of a larger page")


class _ReportOut(TraitedSpec):
    report = File(exists=True, desc="the HTML report")
    pdf = File(desc="its summary and slices as a PDF, with a whole page")


class WriteReport(Stage):
    """Write the self-contained HTML report, and the PDF."""

    input_spec = _ReportIn
    output_spec = _ReportOut

    def _compute(self, folder: Path) -> Mapping[str, object]:
        given = self._given(*self.inputs.copyable_trait_names())
        return write_report(out_dir=folder, **given)
