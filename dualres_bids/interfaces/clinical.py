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
    """The inputs of `LocateAnatomy`."""

    data_file = InFile(
        mandatory=True, desc="the data_file of PrepareImages, or the fit_file of SamplePosterior"
    )
    anat = InFile(desc="an anatomical image in the common space")
    registered = traits.Bool(
        desc="false if the runs were not registered to anat, and merely share its coordinates"
    )
    reference = InFile(
        desc="the high-resolution run's BOLD reference image, which is compared with anat, or "
        "shown in its place"
    )
    space = traits.Str(desc="the common space's BIDS label, such as MNI152NLin6Asym")
    lesion_transform = InFile(desc="an ITK or LTA transform of the lesion mask to the common space")
    labelled_file = InFile(
        desc="the labelled_file of LabelAnatomy for the same anat, which gives the names of gyri "
        "and the views of the surface"
    )
    other_anatomy_file = InFile(
        desc="the other_anatomy_file of RegisterOtherAnatomy for the same anat, whose images the "
        "report then shows"
    )
    registration_file = InFile(
        desc="the registration_file of RegisterRuns, if that node registered the runs; with it, "
        "sides and distances are withheld if that registration failed"
    )

    def files_read(self) -> list[Path]:
        """The inputs' files, and the table of a parcellation's names."""
        tables = [table_beside(Path(self.parcellation))] if self.parcellation else []
        return super().files_read() + [table for table in tables if table.is_file()]


class _LocateOut(TraitedSpec):
    context_file = File(
        exists=True,
        desc="the fit's context: its anatomy, lesion, hemispheres and names of gyri; for "
        "CollectQuality, ClinicalDerivatives and WriteReport",
    )


class LocateAnatomy(StepInterface):
    """Relate the fitted voxels to the anatomy, the lesion, the midline and an atlas.

    The node checks that the maps lie on the anatomical image. Its warnings are kept in the
    ``context_file``, and reach the summary and the report. In a template's space it runs every
    time.
    """

    input_spec = LocateSpec
    output_spec = _LocateOut
    _step = staticmethod(locate_anatomy)

    @property
    def always_run(self) -> bool:
        """In a template's space it reads TemplateFlow's files, which may come or change."""
        return is_template(self.inputs.space or None)


class _QualityIn(InputSpec):
    fit_file = InFile(mandatory=True, desc="the fit_file of SamplePosterior")
    context_file = InFile(mandatory=True, desc="the context_file of LocateAnatomy")
    run_files = InputMultiObject(
        InFile(),
        mandatory=True,
        desc="the run_files of FitFirstLevel, one for each z map, the high-resolution one first",
    )
    distortion_files = InputMultiObject(
        InFile(),
        desc="each run's distortion_file from CorrectDistortion, in the order of run_files",
    )


class _QualityOut(TraitedSpec):
    context_file = File(
        exists=True,
        desc="the fit's context with the runs' quality added, for ClinicalDerivatives and "
        "WriteReport",
    )


class CollectQuality(StepInterface):
    """Add each run's quality checks and time courses to a fit's context.

    The summary and the report then show them. Give the ``distortion_files`` of corrected runs, or
    else tissue that the distortion squeezed may be labelled inactive.
    """

    input_spec = _QualityIn
    output_spec = _QualityOut
    _step = staticmethod(collect_quality)


@takes(FindingsOptions)
class _ClinicalIn(ResourceSpec):
    fit_file = InFile(mandatory=True, desc="the fit_file of SamplePosterior")
    context_file = InFile(
        mandatory=True, desc="the context_file of CollectQuality or LocateAnatomy"
    )
    decision_file = InFile(mandatory=True, desc="the decision mask of ThresholdDecision")
    rule_file = InFile(mandatory=True, desc="the rule_file of ThresholdDecision")
    comparison = traits.List(
        traits.Dict(), desc="the rows of a comparison of methods on held-out data, for the summary"
    )


class _ClinicalOut(TraitedSpec):
    clusters = File(exists=True, desc="the table of the clusters of marked voxels")
    laterality = File(
        desc="the table of the laterality index over thresholds, if a side can be given"
    )
    regions = File(
        desc="the table of each region's laterality over thresholds, unless sides are withheld"
    )
    lesion_curve = File(
        desc="the table of marked voxels near the lesion and in all, over thresholds; only with a "
        "lesion"
    )
    probability = File(
        exists=True, desc="the map of the posterior probability that the mean exceeds effect"
    )
    credible_sets = File(
        exists=True,
        desc="the simultaneous 95% credible sets of where the mean exceeds effect: 2 in the inner "
        "set, 1 in the rest of the outer set",
    )
    labels = File(
        exists=True,
        desc="the tissue labels: 0 no data, 1 activated, 2 deactivated, 3 inactive, 4 uncertain",
    )
    labels_anat = File(
        desc="the tissue labels on the grid of the anatomical image, if the runs are registered to "
        "one"
    )
    summary = File(exists=True, desc="the fit's settings, findings and warnings, as JSON")
    findings = File(exists=True, desc="the summary and the tables in one file, for WriteReport")


class ClinicalDerivatives(StepInterface):
    """Write the tables of clusters, laterality and the lesion, the label maps and the summary.

    The fit, the context and the decision must belong together.
    """

    input_spec = _ClinicalIn
    output_spec = _ClinicalOut
    _step = staticmethod(derive_findings)


class _ReportIn(InputSpec):
    fit_file = InFile(mandatory=True, desc="the fit_file of SamplePosterior")
    context_file = InFile(
        mandatory=True, desc="the context_file that ClinicalDerivatives was given"
    )
    findings_file = InFile(mandatory=True, desc="the findings of ClinicalDerivatives")
    title = traits.Str("Dual-resolution fMRI", usedefault=True, desc="the report's heading")
    whole_page = traits.Bool(
        True,
        usedefault=True,
        desc="write a whole page and its PDF; if false, only a section for a larger page",
    )


class _ReportOut(TraitedSpec):
    report = File(exists=True, desc="the report, as HTML")
    pdf = File(desc="the report's summary and slices as a PDF; only with whole_page")


class WriteReport(StepInterface):
    """Write a fit's report, as a self-contained HTML page and as a PDF.

    The report shows part of the anatomical images, so treat it as patient data.
    """

    input_spec = _ReportIn
    output_spec = _ReportOut
    _step = staticmethod(write_report)
