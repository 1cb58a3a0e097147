"""Interfaces that correct raw BOLD runs for distortion."""

from pathlib import Path

from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from ..datasets.layout.paths import sidecar
from ..options.stages import HeaderOptions
from ..steps.run.distortion import correct_distortion
from ..steps.run.fieldmap import KINDS, b_values_file, estimate_fieldmap
from .base import InFile, InputSpec, NotesSpec, StepInterface
from .options import takes


@takes(HeaderOptions)
class _FieldmapIn(InputSpec):
    kind = traits.Enum(
        *KINDS,
        mandatory=True,
        desc="the kind of field map: a phase difference (phasediff), two phase images (phases), a "
        "ready field map (fieldmap), or two images of opposite phase encoding (opposed)",
    )
    in_files = InputMultiObject(
        InFile(),
        mandatory=True,
        desc="the field map's images: one for the kinds phasediff and fieldmap, and two for phases "
        "and opposed",
    )
    magnitude = InFile(desc="the magnitude image, which every kind but opposed needs")
    sidecars = traits.List(
        traits.List(InFile()),
        desc="for each of in_files, its JSON sidecars, of which a later one overrides an earlier "
        "one (default: the sidecar beside it)",
    )

    def files_read(self) -> list[Path]:
        """The inputs' files, with the images' sidecars and any b-values."""
        images = list(map(Path, self.in_files or ()))
        given_sidecars = [Path(path) for of_image in self.sidecars or () for path in of_image]
        sidecars = given_sidecars or map(sidecar, images)
        companions = [*sidecars, *map(b_values_file, images)]
        return super().files_read() + [path for path in companions if path.is_file()]


class _FieldmapOut(TraitedSpec):
    fieldmap_file = File(exists=True, desc="the field in Hz, unless the field map cannot be used")
    magnitude_file = File(
        exists=True, desc="an undistorted image of the head, on the grid of fieldmap_file"
    )
    sidecar_file = File(
        exists=True,
        desc="the field's JSON sidecar; if the field map cannot be used, its key Fault says why",
    )


class EstimateFieldmap(StepInterface):
    """Estimate the off-resonance field that distorts a run, from a field map of any kind.

    A faulty field map is no error. The only output is then ``sidecar_file``, which
    `CorrectDistortion` turns into a warning.
    """

    input_spec = _FieldmapIn
    output_spec = _FieldmapOut
    _step = staticmethod(estimate_fieldmap)


@takes(HeaderOptions)
class _DistortionIn(InputSpec):
    reference_file = InFile(mandatory=True, desc="the run's reference_file from EstimateReference")
    sidecars = InputMultiObject(
        InFile(),
        mandatory=True,
        desc="the run's JSON sidecars, of which a later one overrides an earlier one",
    )
    fieldmap_file = InFile(
        desc="the fieldmap_file of EstimateFieldmap; without it, the run is not corrected"
    )
    magnitude_file = InFile(
        desc="the magnitude_file of EstimateFieldmap, by which the field is registered to the run"
    )
    sidecar_file = InFile(
        desc="the sidecar_file of EstimateFieldmap; without it, the field is taken to be in Hz"
    )
    anat = InFile(
        desc="the T1w image, against which the correction is tested; without it, magnitude_file "
        "serves for that"
    )
    repeat_of = InFile(
        desc="an earlier run's distortion_file, which is reused if the reference image, the field, "
        "the readout and anat are the same"
    )


class _DistortionOut(NotesSpec):
    reference_file = File(
        exists=True,
        desc="the corrected reference image, or the given one if no correction was made; for "
        "MaskBrain, RegisterRuns and LocateAnatomy",
    )
    distortion_file = File(
        exists=True, desc="the record of the correction, for CorrectMotion and CollectQuality"
    )
    derivatives = traits.List(
        File(exists=True),
        desc="the corrected reference image, its transform to the field map, the field and its "
        "magnitude image; empty if no correction was made",
    )


class CorrectDistortion(StepInterface):
    """Correct a run's reference image for susceptibility distortion.

    The correction is kept only if it improves the match to an undistorted image. If it does not,
    or the field map is faulty, the node gives back the old reference and a warning. `CorrectMotion`
    applies a correction to the run itself.
    """

    input_spec = _DistortionIn
    output_spec = _DistortionOut
    _step = staticmethod(correct_distortion)
