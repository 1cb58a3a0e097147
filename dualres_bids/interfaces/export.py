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
        InFile(), mandatory=True, desc="what `dualres threshold` takes, or from SamplePosterior"
    )
    context_files = InputMultiObject(
        InFile(),
        requires=["summary_files"],
        desc="with those, from LocateAnatomy or CollectQuality",
    )
    summary_files = InputMultiObject(
        InFile(), requires=["context_files"], desc="with those, from ClinicalDerivatives"
    )
    titles = InputMultiObject(traits.Str(), desc="what each task is called")
    dicom_dir = InFile(mandatory=True, desc="the series of one of the fits' anatomical images")
    also_on = InputMultiObject(InFile(), desc="more such series of the same study")
    out_dir = InFile(desc="a new or empty folder; by default in the node's own")


class _ExportOut(TraitedSpec):
    out_dir = Directory(exists=True, desc="the folder, which holds nothing but the objects")
    files = traits.List(File(exists=True), desc="every object")
    warnings = traits.List(traits.Str(), desc="the export's own warnings")


class ExportDicom(StepInterface):
    """Write fits as MR series, a Segmentation, colour captures and a PDF, in the source's study."""

    input_spec = _ExportIn
    output_spec = _ExportOut
    _always_run = True  # Nipype's hash covers neither a folder's files nor those beside a fit.

    def _compute(self, values: dict[str, Any]) -> Values:
        from ..exam.exports import Sources, export_files, export_fits  # Slow to import.

        fits = list(map(Path, values["fit_files"]))
        titles = values.get("titles")
        for name in ("context_files", "summary_files", "titles"):
            if (count := len(values.get(name, fits))) != len(fits):
                raise ParameterError(f"{name} has {count} entries; give one for each fit.")
        out_dir = Path(self.inputs.out_dir or values["out_dir"] / "dicom")
        folders = values["dicom_dir"], *values.get("also_on", ())
        sources = Sources(list(map(Path, folders)))
        checked = values["check_placement"]
        if "context_files" in values:
            files = zip(fits, values["context_files"], values["summary_files"], strict=True)
            stored = [list(map(Path, own)) for own in files]
            done = export_files(stored, sources, out_dir, checked, titles)
        else:
            done = export_fits(fits, sources, out_dir, Console(), checked, titles)
        warnings = [*done.warnings, *map(str, done.refused)]
        return {"out_dir": out_dir, "files": done.files, "warnings": warnings}
