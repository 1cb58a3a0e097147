"""Interfaces that only the BIDS-App uses."""

from typing import Any

from nipype.interfaces.base import DynamicTraitedSpec, File, TraitedSpec, traits
from nipype.interfaces.io import add_traits

from ..clinical.edits import Edit
from ..datasets.layout.paths import OUTPUTS
from ..notices import Notice
from ..options.stages import ChainOptions
from ..records.codec import decode
from ..stages import Values
from ..steps.findings.edit import apply_edits
from ..steps.fit.compare import compare_methods
from .anatomy import LabelAnatomy, LabelSpec, OtherAnatomySpec, RegisterOtherAnatomy
from .base import InFile, InputSpec, StepInterface
from .clinical import LocateAnatomy, LocateSpec
from .options import ResourceSpec, takes


class _FoundAnatomyIn(OtherAnatomySpec):
    other_anat = traits.List(InFile(), mandatory=True, desc="the images to register, if any")
    spare_anat = traits.List(InFile(), desc="images that a later lesion may be drawn on")
    other_anat_found = traits.Bool(desc="an image that cannot be read is passed over")


class RegisterFoundAnatomy(RegisterOtherAnatomy):
    """Register the anatomical images that the app found, where the user named none."""

    input_spec = _FoundAnatomyIn


class _LabelFoundIn(LabelSpec):
    lesion_found = traits.Bool(desc="a lesion mask that cannot be read is passed over")


class LabelFound(LabelAnatomy):
    """Label an anatomical image, with a lesion that the app may have found by itself."""

    input_spec = _LabelFoundIn


class _LocateFoundIn(LocateSpec):
    references = traits.List(traits.Either(None, InFile()), desc="each run's BOLD reference image")
    lesion_found = traits.Bool(desc="a lesion mask that cannot be used gives only a warning")
    lesion_notices = traits.List(traits.Dict(), desc="warnings about the choice of the lesion")
    parcellation_found = traits.Bool(desc="a parcellation that cannot be used gives only a warning")
    space_named = traits.Bool(desc="false if the user did not choose the space")


class LocateFound(LocateAnatomy):
    """Locate a fit among files, and in a space, that the app may have chosen by itself."""

    input_spec = _LocateFoundIn

    def _compute(self, values: dict[str, Any]) -> Values:
        notices = [decode(notice, Notice) for notice in values.get("lesion_notices", ())]
        return super()._compute(values | {"lesion_notices": notices})


@takes(ChainOptions, "seed", "noise_order")
class _CompareIn(ResourceSpec):
    data_file = File(mandatory=True)
    covariance_file = File(mandatory=True)
    weights_file = File(mandatory=True)


class _CompareOut(TraitedSpec):
    comparison = traits.List(traits.Dict())


class CompareMethods(StepInterface):
    """Score the methods on held-out blocks."""

    input_spec = _CompareIn
    output_spec = _CompareOut
    _step = staticmethod(compare_methods)


class _EditsIn(InputSpec):
    fit_file = File(mandatory=True)
    rule_file = File(mandatory=True)
    edits = traits.List(traits.Dict(), mandatory=True)


class _EditsOut(TraitedSpec):
    decision = File(exists=True)
    possible = File()
    support = File()
    rule_file = File(exists=True)


class ApplyEdits(StepInterface):
    """Take out the areas that a person rejected, and add the accepted ones."""

    input_spec = _EditsIn
    output_spec = _EditsOut
    _step = staticmethod(apply_edits)

    def _compute(self, values: dict[str, Any]) -> Values:
        edits = [decode(edit, Edit) for edit in values["edits"]]
        return super()._compute(values | {"edits": edits})


class _GatherIn(DynamicTraitedSpec):
    anatomy_files = traits.List(File())
    zmaps = traits.List(File())
    preprocessed = traits.List(File())


class _GatherOut(TraitedSpec):
    results = traits.Dict()


class Gather(StepInterface):
    """Hand a fit's files, which are inputs named as in `OUTPUTS`, to whoever runs the graph.

    No node writes to the output folder, since a node may outlive the command that holds its lock.
    """

    input_spec = _GatherIn
    output_spec = _GatherOut
    _always_run = True  # Nipype's hash leaves out the paths, which are all that this gives.

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**inputs)
        add_traits(self.inputs, list(OUTPUTS))

    def _compute(self, values: dict[str, Any]) -> Values:
        fields = self.inputs.copyable_trait_names()
        return {"results": {name: values[name] for name in fields if name in values}}
