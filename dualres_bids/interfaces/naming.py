"""The interfaces of the anatomical images: their registration, and the names of their parts."""

from nipype.interfaces.base import File, InputMultiObject, traits

from ..options.stages import HeaderOptions, PlaceOptions
from ..steps.anatomy.label import label_anatomy
from ..steps.anatomy.other_anatomy import register_other_anatomy
from .base import InFile, InputSpec, StepInterface, WarningsSpec
from .options import takes


@takes(HeaderOptions)
class OtherAnatomySpec(InputSpec):
    """What is registered."""

    anat = InFile(mandatory=True, desc="the T1w image that the maps lie on")
    other_anat = InputMultiObject(
        InFile(), mandatory=True, desc="the patient's other images: with contrast, FLAIR, T2w"
    )


class _OtherAnatomyOut(WarningsSpec):
    other_anatomy_file = File(exists=True, desc="for LabelAnatomy and LocateAnatomy")


class RegisterOtherAnatomy(StepInterface):
    """Register a patient's other anatomical images to the T1w image, and check each."""

    input_spec = OtherAnatomySpec
    output_spec = _OtherAnatomyOut
    _step = staticmethod(register_other_anatomy)


@takes(HeaderOptions)
@takes(PlaceOptions, "lesion_mask")
class LabelSpec(InputSpec):
    """What is labelled."""

    anat = InFile(mandatory=True, desc="a T1w image, of the head or of the brain alone")
    lesion_transform = InFile(desc="an ITK or LTA transform of the lesion mask to anat")
    other_anatomy_file = InFile(desc="from RegisterOtherAnatomy, for a lesion drawn on those")


class _LabelOut(WarningsSpec):
    labelled_file = File(exists=True, desc="for LocateAnatomy; if names are withheld, it says why")
    parcellation = File(desc="the atlas on anat's grid, in FreeSurfer's numbers")
    uncertain = File(desc="1 where a name is uncertain, 2 where the side is, and 3 for both")
    brain_mask = File(desc="the brain, on anat's grid")
    to_template = File(desc="an ITK displacement field that moves images to MNI152NLin2009cSym")
    from_template = File(desc="the field that moves images from there to anat")
    anatomy_files = traits.List(File(), desc="those five and their tables; empty if withheld")


class LabelAnatomy(StepInterface):
    """Register the CerebrA atlas to an anatomical image, leaving any lesion out of the match."""

    input_spec = LabelSpec
    output_spec = _LabelOut
    _step = staticmethod(label_anatomy)
