"""Interfaces that preprocess raw BOLD runs."""

from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from ..options.stages import HeaderOptions, PrepareOptions
from ..steps.run.motion import correct_motion
from ..steps.run.reference import estimate_reference, mask_brain
from ..steps.run.register import register_runs
from .base import InFile, InputSpec, NotesSpec, StepInterface
from .options import ResourceSpec, takes


@takes(HeaderOptions)
class _ReferenceIn(InputSpec):
    bold_file = InFile(mandatory=True, desc="a raw BOLD run")
    repeat_of = InFile(desc="an earlier run's reference, shared if the head has hardly moved")


class _ReferenceOut(TraitedSpec):
    reference_file = File(exists=True, desc="the image to realign the run to")
    unsteady = traits.Int(desc="how many volumes come before the steady state")


class EstimateReference(StepInterface):
    """Make a run's reference image, and find its volumes that are not in steady state."""

    input_spec = _ReferenceIn
    output_spec = _ReferenceOut
    _step = staticmethod(estimate_reference)


@takes(HeaderOptions)
class _MaskIn(InputSpec):
    reference_file = InFile(mandatory=True, desc="a BOLD reference image")


class _MaskOut(TraitedSpec):
    mask_file = File(exists=True, desc="the brain, where it has signal")


class MaskBrain(StepInterface):
    """Find the brain in a BOLD reference image."""

    input_spec = _MaskIn
    output_spec = _MaskOut
    _step = staticmethod(mask_brain)


@takes(HeaderOptions)
class _MotionIn(ResourceSpec):
    bold_file = InFile(mandatory=True, desc="a raw BOLD run")
    reference_file = InFile(mandatory=True, desc="the image on its grid to realign it to")
    sidecars = InputMultiObject(InFile(), mandatory=True, desc="its sidecars, the nearest last")
    unsteady = traits.Int(0, usedefault=True, desc="how many volumes come before the steady state")
    distortion_file = InFile(desc="from CorrectDistortion, for that uncorrected reference_file")


class _MotionOut(NotesSpec):
    bold_file = File(exists=True, desc="the corrected run")
    sidecars = traits.List(File(exists=True), desc="its times, for FitFirstLevel")
    confounds_file = File(exists=True, desc="its motion and outliers, with fMRIPrep's names")


class CorrectMotion(StepInterface):
    """Correct slice timing, head motion and any distortion with niimath, on the run's own grid."""

    input_spec = _MotionIn
    output_spec = _MotionOut
    _step = staticmethod(correct_motion)


@takes(PrepareOptions, "xform", "check_placement")
class _RegisterIn(InputSpec):
    references = InputMultiObject(InFile(), mandatory=True, desc="each run's reference image")
    masks = InputMultiObject(InFile(), mandatory=True, desc="their brain masks")
    anat = InFile(desc="the T1w image; without it, the runs are only registered to each other")
    guide = InFile(desc="a larger run's reference image, through which slabs can be placed")


class _RegisterOut(NotesSpec):
    transforms = traits.List(File(exists=True), desc="each run's ITK transform to the common space")
    registration_file = File(exists=True, desc="whether they can be trusted, for LocateAnatomy")


class RegisterRuns(StepInterface):
    """Register runs rigidly to each other and to the anatomy, and detect a failure."""

    input_spec = _RegisterIn
    output_spec = _RegisterOut
    _step = staticmethod(register_runs)
