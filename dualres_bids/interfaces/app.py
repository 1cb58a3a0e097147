"""Interfaces that only the BIDS-App uses."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import DynamicTraitedSpec, File, TraitedSpec, traits
from nipype.interfaces.io import add_traits

from ..datasets.layout.names import OUTPUTS, Names
from ..options.stages import ChainOptions
from ..records.codec import decode
from ..records.findings import Provenance
from ..stages import Values
from ..steps.compare import compare_methods
from ..steps.publish import publish_fit
from .base import InFile, StepInterface
from .clinical import LocateAnatomy, LocateSpec
from .naming import LabelAnatomy, LabelSpec
from .options import ResourceSpec, takes


class _LabelFoundIn(LabelSpec):
    lesion_found = traits.Bool(desc="a lesion mask that cannot be read is passed over")


class LabelFound(LabelAnatomy):
    """`LabelAnatomy` for a lesion that the app chose."""

    input_spec = _LabelFoundIn


class _LocateFoundIn(LocateSpec):
    references = traits.List(traits.Either(None, InFile()), desc="that of each given run")
    lesion_found = traits.Bool(desc="a lesion mask that cannot be used gives only a warning")
    parcellation_found = traits.Bool(desc="the same for the parcellation")
    space_named = traits.Bool(desc="false if the user did not choose the space")


class LocateFound(LocateAnatomy):
    """`LocateAnatomy` for files and spaces that the app chose."""

    input_spec = _LocateFoundIn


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


class _PublishIn(DynamicTraitedSpec):
    prefix = traits.Str(mandatory=True)
    model = traits.Str(mandatory=True)
    provenance = traits.Dict(mandatory=True)
    anatomy_files = traits.List(File())
    zmaps = traits.List(File(), usedefault=True)
    preprocessed = traits.List(File(), usedefault=True)


class _PublishOut(TraitedSpec):
    published = traits.Bool()


class Publish(StepInterface):
    """Copy a fit's files, which are inputs named as in `OUTPUTS`, into the derivatives."""

    input_spec = _PublishIn
    output_spec = _PublishOut
    _always_run = True  # The outputs may have been moved or deleted since.

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**inputs)
        add_traits(self.inputs, list(OUTPUTS))

    def _compute(self, values: dict[str, Any]) -> Values:
        names = Names(Path(values["prefix"]), values["model"])
        provenance = decode(values["provenance"], Provenance)
        publish_fit(
            values,
            names,
            provenance,
            values.get("anatomy_files"),
            values["zmaps"],
            values["preprocessed"],
        )
        return {"published": True}
