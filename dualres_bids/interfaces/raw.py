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
    repeat_of = InFile(
        desc="the reference_file of an earlier run of the same protocol, which this run shares if "
        "the head has hardly moved"
    )


class _ReferenceOut(TraitedSpec):
    reference_file = File(exists=True, desc="the reference image, to which the run is realigned")
    unsteady = traits.Int(desc="the number of volumes before the steady state, for CorrectMotion")


class EstimateReference(StepInterface):
    """Make a raw run's reference image, and count its volumes before the steady state.

    The reference is the median of the first steady volumes, once they are realigned.
    """

    input_spec = _ReferenceIn
    output_spec = _ReferenceOut
    _step = staticmethod(estimate_reference)


@takes(HeaderOptions)
class _MaskIn(InputSpec):
    reference_file = InFile(
        mandatory=True, desc="a BOLD reference image, from CorrectDistortion or EstimateReference"
    )


class _MaskOut(TraitedSpec):
    mask_file = File(
        exists=True, desc="the mask of the brain where it has signal, on the reference image's grid"
    )


class MaskBrain(StepInterface):
    """Find the brain in a BOLD reference image.

    Signal dropout and dark lesions are holes in the mask.
    """

    input_spec = _MaskIn
    output_spec = _MaskOut
    _step = staticmethod(mask_brain)


@takes(HeaderOptions)
class _MotionIn(ResourceSpec):
    bold_file = InFile(mandatory=True, desc="a raw BOLD run")
    reference_file = InFile(
        mandatory=True,
        desc="the image to realign the run to: on the run's grid, and not corrected for distortion",
    )
    sidecars = InputMultiObject(
        InFile(),
        mandatory=True,
        desc="the run's JSON sidecars, of which a later one overrides an earlier one",
    )
    unsteady = traits.Int(
        0,
        usedefault=True,
        desc="the number of volumes before the steady state, from EstimateReference",
    )
    distortion_file = InFile(
        desc="the distortion_file that CorrectDistortion made from this reference_file; without "
        "it, the run stays distorted"
    )


class _MotionOut(NotesSpec):
    bold_file = File(exists=True, desc="the corrected run")
    sidecars = traits.List(
        File(exists=True),
        desc="the corrected run's JSON sidecar, with its new times; give it to FitFirstLevel in "
        "place of the raw run's",
    )
    confounds_file = File(
        exists=True, desc="the table of head motion and outliers, with fMRIPrep's column names"
    )


class CorrectMotion(StepInterface):
    """Correct a raw run for slice timing, head motion and any distortion, with niimath.

    One interpolation undoes both the motion and the distortion. The run keeps its grid and its
    number of volumes, and is not smoothed.
    """

    input_spec = _MotionIn
    output_spec = _MotionOut
    _step = staticmethod(correct_motion)


@takes(PrepareOptions, "xform", "check_placement")
class _RegisterIn(InputSpec):
    references = InputMultiObject(InFile(), mandatory=True, desc="each run's reference image")
    masks = InputMultiObject(
        InFile(), mandatory=True, desc="each run's brain mask, in the order of references"
    )
    anat = InFile(desc="the T1w image; without it, the runs are only registered to each other")
    guide = InFile(
        desc="the reference image of a run that covers more brain, through which slabs are "
        "registered if they do not register to anat directly"
    )


class _RegisterOut(NotesSpec):
    transforms = traits.List(
        File(exists=True),
        desc="each run's ITK transform to the common space: that of anat, or failing that of the "
        "run that shows most brain",
    )
    registration_file = File(
        exists=True,
        desc="the record of whether the transforms can be trusted; connect it to LocateAnatomy",
    )


class RegisterRuns(StepInterface):
    """Register runs rigidly to each other and to the T1w image, and check the result.

    The outputs are transforms, so no image is resampled. A registration that fails gives a grave
    warning, and not an error.
    """

    input_spec = _RegisterIn
    output_spec = _RegisterOut
    _step = staticmethod(register_runs)
