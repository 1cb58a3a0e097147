"""The interface of the DICOM export."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from nipype.interfaces.base import Directory, File, InputMultiObject, TraitedSpec, traits

from ..errors import ParameterError
from ..options.stages import PlacementOptions
from ..pipeline import exportable
from ..records.results import Result, read_result
from .base import InFile, InputSpec, Stage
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
    dicom_dir = InFile(mandatory=True, desc="the series that the fits' anatomy was converted from")
    out_dir = InFile(desc="a new or empty folder; by default in the node's own")


class _ExportOut(TraitedSpec):
    out_dir = Directory(exists=True, desc="the folder, which holds nothing but the objects")
    files = traits.List(File(exists=True), desc="every object")
    warnings = traits.List(traits.Str(), desc="the export's own warnings")


class ExportDicom(Stage):
    """Write fits as MR series, a Segmentation, colour captures and a PDF, in the source's study."""

    input_spec = _ExportIn
    output_spec = _ExportOut
    _always_run = True  # Nipype's hash covers neither a folder's files nor those beside a fit.

    def _compute(self, folder: Path) -> Mapping[str, object]:
        from ..steps.export import export_dicom  # pydicom is slow to import.

        fits, lists = self.inputs.fit_files, self._given("context_files", "summary_files", "titles")
        for name, values in lists.items():
            if len(values) != len(fits):
                raise ParameterError(f"{name} has {len(values)} entries; give one for each fit.")

        def read(k: int) -> Result:
            if "context_files" in lists:
                files = lists["context_files"][k], lists["summary_files"][k]
                result = read_result(fits[k], *files, f"Task {k + 1}")
                result = replace(result, place=k, fit_file=Path(fits[k]))
            else:
                result = exportable(list(map(Path, fits)), k)
            return replace(result, title=lists["titles"][k]) if "titles" in lists else result

        out_dir = Path(self.inputs.out_dir or folder / "dicom")
        readers = [partial(read, k) for k in range(len(fits))]
        done = export_dicom(
            readers,
            Path(self.inputs.dicom_dir),
            out_dir,
            check_placement=self.inputs.check_placement,
        )
        for sentence in done.warnings:
            logging.getLogger("nipype.interface").warning(sentence)
        return {"out_dir": out_dir, "files": list(map(str, done.files)), "warnings": done.warnings}
