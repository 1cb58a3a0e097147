"""Interfaces of the clinical derivatives and the report."""

from pathlib import Path

from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from ..datasets.layout.paths import table_beside
from ..images.spaces import is_template
from ..options.stages import FindingsOptions, PlaceOptions
from ..steps.anatomy.locate import locate_anatomy
from ..steps.findings.quality import collect_quality
from ..steps.findings.report import write_report
from ..steps.findings.summary import derive_findings
from .base import InFile, InputSpec, StepInterface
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
    labelled_file = InFile(desc="from LabelAnatomy of the same anat, for names and surface views")
    other_anatomy_file = InFile(desc="from RegisterOtherAnatomy of the same anat, to show them")
    registration_file = InFile(desc="from RegisterRuns, if that placed the runs")

    def files_read(self) -> list[Path]:
        """Also the table of a parcellation's names."""
        tables = [table_beside(Path(self.parcellation))] if self.parcellation else []
        return super().files_read() + [table for table in tables if table.is_file()]


class _LocateOut(TraitedSpec):
    context_file = File(exists=True, desc="the anatomy, lesion, sides and atlas labels")


class LocateAnatomy(StepInterface):
    """Relate the fitted voxels to the anatomy, the lesion, the midline and an atlas."""

    input_spec = LocateSpec
    output_spec = _LocateOut
    _step = staticmethod(locate_anatomy)

    @property
    def always_run(self) -> bool:
        """In a template's space it reads TemplateFlow's files, which may come or change."""
        return is_template(self.inputs.space or None)


class _QualityIn(InputSpec):
    fit_file = InFile(mandatory=True, desc="from SamplePosterior")
    context_file = InFile(mandatory=True, desc="from LocateAnatomy")
    run_files = InputMultiObject(
        InFile(), mandatory=True, desc="from FitFirstLevel, one for each image, the fine one first"
    )
    distortion_files = InputMultiObject(InFile(), desc="from CorrectDistortion, in the same order")


class CollectQuality(StepInterface):
    """Add the runs' checks and time courses to the context, for the summary and the report."""

    input_spec = _QualityIn
    output_spec = _LocateOut
    _step = staticmethod(collect_quality)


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


class ClinicalDerivatives(StepInterface):
    """Write the cluster, laterality and lesion tables, the label maps and the summary."""

    input_spec = _ClinicalIn
    output_spec = _ClinicalOut
    _step = staticmethod(derive_findings)


class _ReportIn(InputSpec):
    fit_file = InFile(mandatory=True, desc="from SamplePosterior")
    context_file = InFile(mandatory=True, desc="from LocateAnatomy")
    findings_file = InFile(mandatory=True, desc="from ClinicalDerivatives")
    title = traits.Str("Dual-resolution fMRI", usedefault=True, desc="the heading")
    whole_page = traits.Bool(True, usedefault=True, desc="false for a section of a larger page")


class _ReportOut(TraitedSpec):
    report = File(exists=True, desc="the HTML report")
    pdf = File(desc="its summary and slices as a PDF, with a whole page")


class WriteReport(StepInterface):
    """Write the self-contained HTML report, and the PDF."""

    input_spec = _ReportIn
    output_spec = _ReportOut
    _step = staticmethod(write_report)
