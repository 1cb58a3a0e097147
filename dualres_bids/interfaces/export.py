"""The interface of the DICOM export."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, InputMultiObject, TraitedSpec, traits

from ..errors import ParameterError
from ..exam.console import Console
from ..options.stages import PlacementOptions
from ..stages import Values
from .base import InFile, InputSpec, StepInterface
from .options import takes


@takes(PlacementOptions)
class _ExportIn(InputSpec):
    fit_files = InputMultiObject(
        InFile(),
        mandatory=True,
        desc="stored fits, named as for `dualres export`; or with context_files and summary_files, "
        "each task's fit_file from SamplePosterior",
    )
    context_files = InputMultiObject(
        InFile(),
        requires=["summary_files"],
        desc="for each of fit_files, the context_file that ClinicalDerivatives was given",
    )
    summary_files = InputMultiObject(
        InFile(),
        requires=["context_files"],
        desc="for each of fit_files, the summary of ClinicalDerivatives",
    )
    titles = InputMultiObject(traits.Str(), desc="for each of fit_files, the name of its task")
    dicom_dir = InFile(
        mandatory=True,
        desc="the folder of the DICOM series that one of the fits' anatomical images was converted "
        "from",
    )
    also_on = InputMultiObject(
        InFile(), desc="the folders of further anatomical series of the same study to export on"
    )
    out_dir = InFile(
        desc="a new or empty folder to write to (default: dicom, in the node's folder)"
    )


class _ExportOut(TraitedSpec):
    out_dir = Directory(exists=True, desc="the export's folder, which holds only DICOM objects")
    files = traits.List(File(exists=True), desc="every DICOM object of the export")
    warnings = traits.List(
        traits.Str(), desc="the export's warnings, and why any fit was left out, as sentences"
    )


class ExportDicom(StepInterface):
    """Export fits as DICOM: MR series, a Segmentation, colour captures and a PDF.

    The objects join the study of the anatomical series in ``dicom_dir``. A fit is refused if it has
    no signal, a grave warning, or no trusted registration to that series. The node runs every time.
    """

    input_spec = _ExportIn
    output_spec = _ExportOut
    _always_run = True  # Nipype's hash covers neither a folder's files nor those beside a fit.

    def _compute(self, values: dict[str, Any]) -> Values:
        from ..exam.exports import Sources, export_files, export_fits  # Slow to import.

        fits = list(map(Path, values["fit_files"]))
        titles = values.get("titles")
        for name in ("context_files", "summary_files", "titles"):
            count = len(values.get(name, fits))
            if count != len(fits):
                raise ParameterError(f"{name} has {count} entries; give one for each fit.")
        out_dir = Path(self.inputs.out_dir or values["out_dir"] / "dicom")
        folders = values["dicom_dir"], *values.get("also_on", ())
        sources = Sources(list(map(Path, folders)))
        check_placement = values["check_placement"]
        if "context_files" in values:
            triples = zip(fits, values["context_files"], values["summary_files"], strict=True)
            stored = [list(map(Path, triple)) for triple in triples]
            export = export_files(stored, sources, out_dir, check_placement, titles)
        else:
            export = export_fits(fits, sources, out_dir, Console(), check_placement, titles)
        warnings = [*export.warnings, *map(str, export.refused)]
        return {"out_dir": out_dir, "files": export.files, "warnings": warnings}
