"""The interfaces of the anatomical images: their registration, and the names of their parts."""

from nipype.interfaces.base import File, InputMultiObject, traits

from ..options.stages import HeaderOptions, PlaceOptions
from ..steps.anatomy.label import label_anatomy
from ..steps.anatomy.other_anatomy import register_other_anatomy
from .base import InFile, InputSpec, StepInterface, WarningsSpec
from .options import takes


@takes(HeaderOptions)
class OtherAnatomySpec(InputSpec):
    """The inputs of `RegisterOtherAnatomy`."""

    anat = InFile(mandatory=True, desc="the T1w image that the maps lie on")
    other_anat = InputMultiObject(
        InFile(),
        mandatory=True,
        desc="the patient's other anatomical images, such as T1w with contrast, FLAIR and T2w",
    )


class _OtherAnatomyOut(WarningsSpec):
    other_anatomy_file = File(
        exists=True, desc="the images with their registrations, for LabelAnatomy and LocateAnatomy"
    )


class RegisterOtherAnatomy(StepInterface):
    """Register a patient's other anatomical images to the T1w image, and check each.

    The registration is rigid. An image that does not match gets a warning, and is not used. The
    report shows the others, and a lesion may be drawn on any of them.
    """

    input_spec = OtherAnatomySpec
    output_spec = _OtherAnatomyOut
    _step = staticmethod(register_other_anatomy)


@takes(HeaderOptions)
@takes(PlaceOptions, "lesion_mask")
class LabelSpec(InputSpec):
    """The inputs of `LabelAnatomy`."""

    anat = InFile(mandatory=True, desc="a T1w image, of the head or of the brain alone")
    lesion_transform = InFile(desc="an ITK or LTA transform of the lesion mask to anat")
    other_anatomy_file = InFile(
        desc="the other_anatomy_file of RegisterOtherAnatomy, which places a lesion that is drawn "
        "on one of those images"
    )


class _LabelOut(WarningsSpec):
    labelled_file = File(
        exists=True,
        desc="the labelled anatomy, for LocateAnatomy and PrepareImages; if names are withheld, it "
        "holds the reason",
    )
    parcellation = File(desc="the atlas on the grid of anat, in FreeSurfer's numbers")
    uncertain = File(
        desc="an image on the grid of anat: 1 where a name is uncertain, 2 where the side is, and "
        "3 where both are"
    )
    brain_mask = File(desc="the brain mask, on the grid of anat")
    to_template = File(
        desc="the ITK displacement field that moves images from anat to MNI152NLin2009cSym"
    )
    from_template = File(
        desc="the ITK displacement field that moves images from MNI152NLin2009cSym to anat"
    )
    anatomy_files = traits.List(
        File(),
        desc="all of this node's images and displacement fields, with the tables of their labels; "
        "empty if names are withheld",
    )


class LabelAnatomy(StepInterface):
    """Name the gyri of a T1w image, by registering the CerebrA atlas to it.

    Any lesion is left out of the match. Run the node once for a patient. If the atlas does not
    match, the names are withheld: there is a warning, and ``labelled_file`` is the only file.
    """

    input_spec = LabelSpec
    output_spec = _LabelOut
    _step = staticmethod(label_anatomy)
