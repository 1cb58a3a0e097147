"""Options as the inputs of an interface."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from nipype.interfaces.base import traits

from ..options.spec import Option, Options
from ..options.stages import ResourceOptions
from .base import InFile, InputSpec

Spec = TypeVar("Spec", bound=type[InputSpec])


def _trait(option: Option, **metadata: object) -> traits.TraitType:
    """The trait with an option's type, default and help."""
    kinds = {bool: traits.Bool, int: traits.Int, float: traits.Float, str: traits.Str, Path: InFile}
    metadata["desc"] = option.help
    if option.kind is None and option.default is None:
        return traits.Enum(*option.words, **metadata)
    if option.kind is None:
        return traits.Enum(option.default, option.words, usedefault=True, **metadata)
    kind = kinds[option.kind]
    if option.count:
        return traits.List(kind(), **metadata)
    if option.words:
        return traits.Either(traits.Enum(*option.words), kind(), **metadata)
    if option.default is None:
        return kind(**metadata)
    return kind(option.default, usedefault=True, **metadata)


def takes(options: type[Options], *names: str, **metadata: object) -> Callable[[Spec], Spec]:
    """Give an input spec a trait for each of the options, or for those in ``names``."""

    def extend(spec: Spec) -> Spec:
        for name in names or options.declared():
            spec.add_class_trait(name, _trait(options.declared()[name], **metadata))
        return spec

    return extend


@takes(ResourceOptions, "mem_gb", nohash=True)
class ResourceSpec(InputSpec):
    """Inputs that do not change a result, and so do not make a node run again."""

    num_threads = traits.Int(
        1, usedefault=True, nohash=True, desc="threads to use at most; no result depends on it"
    )
