"""Interfaces that correct raw BOLD runs for distortion."""

from pathlib import Path

from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from ..datasets.layout.paths import sidecar
from ..options.stages import HeaderOptions
from ..steps.run.distortion import correct_distortion
from ..steps.run.fieldmap import KINDS, estimate_fieldmap, gradients_of
from .base import InFile, InputSpec, NotesSpec, StepInterface
from .options import takes


@takes(HeaderOptions)
class _FieldmapIn(InputSpec):
    kind = traits.Enum(*KINDS, mandatory=True, desc="what in_files are")
    in_files = InputMultiObject(
        InFile(),
        mandatory=True,
        desc="a phase difference, two phases, a ready field map, or two opposed images or runs",
    )
    magnitude = InFile(desc="the magnitude image, for every kind but opposed")
    sidecars = traits.List(
        traits.List(InFile()), desc="those of each of in_files, the nearest last (default: its own)"
    )

    def files_read(self) -> list[Path]:
        """Also the sidecars, and any b-values."""
        images = list(map(Path, self.in_files or ()))
        named = [Path(path) for own in self.sidecars or () for path in own]
        more = [*(named or map(sidecar, images)), *map(gradients_of, images)]
        return super().files_read() + [path for path in more if path.is_file()]


class _FieldmapOut(TraitedSpec):
    fieldmap_file = File(exists=True, desc="the field in Hz")
    magnitude_file = File(exists=True, desc="the undistorted head, on its grid")
    sidecar_file = File(exists=True, desc="its sidecar; without a field, its Fault says why")


class EstimateFieldmap(StepInterface):
    """Estimate the field that distorts a run, from a field map of any kind."""

    input_spec = _FieldmapIn
    output_spec = _FieldmapOut
    _step = staticmethod(estimate_fieldmap)


@takes(HeaderOptions)
class _DistortionIn(InputSpec):
    reference_file = InFile(mandatory=True, desc="from EstimateReference")
    sidecars = InputMultiObject(InFile(), mandatory=True, desc="the run's, the nearest last")
    fieldmap_file = InFile(desc="from EstimateFieldmap; without it, the run stays as it is")
    magnitude_file = InFile(desc="from EstimateFieldmap")
    sidecar_file = InFile(desc="from EstimateFieldmap; without it, the field is in Hz")
    anat = InFile(desc="the T1w image; without it, the magnitude judges the correction")
    repeat_of = InFile(desc="an earlier run's distortion_file, taken over if all inputs are alike")


class _DistortionOut(NotesSpec):
    reference_file = File(exists=True, desc="the reference to mask and register, corrected or not")
    distortion_file = File(exists=True, desc="for CorrectMotion and CollectQuality")
    derivatives = traits.List(File(exists=True), desc="the files that show a correction, if made")


class CorrectDistortion(StepInterface):
    """Place a field on a run, and correct its reference image unless that makes things worse."""

    input_spec = _DistortionIn
    output_spec = _DistortionOut
    _step = staticmethod(correct_distortion)
