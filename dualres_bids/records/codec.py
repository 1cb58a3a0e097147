"""Records as trees of JSON values and arrays, and back.

A field ``noise_variance`` becomes the key ``NoiseVariance``, so renaming a field changes the stored
format. A record needs nothing here unless its keys or its structure depart from that rule.
"""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar, cast

import cattrs
import numpy as np
from cattrs.gen import make_dict_structure_fn, make_dict_unstructure_fn

from ..geometry.grids import Volume, unmask
from ..model.checks.holdout import HeldOutError
from ..model.checks.pairs import PairAlignment
from ..model.samplers.chains import Diagnostics
from ..notices import Code, Notice
from ..options.stages import RuleOptions
from .context import Hemispheres, Withheld
from .findings import Decision, Failures, Laterality, Provenance, Summary
from .inputs import Covariance, ImageInfo

R = TypeVar("R")
#: JSON, in which a value may also be an array.
Tree = dict[str, Any]

#: These words of a field's name are all capitals in its key.
_ACRONYMS = ("fwhm", "sd", "ess", "snr")
#: The keys that do not follow from their fields' names, by the class of record.
_RENAMED: dict[type, dict[str, str]] = {
    RuleOptions: {
        "rule": "Name",
        "k1": "k1",
        "k2": "k2",
        "t": "t",
        "discoveries": "FixedDiscoveries",
    }
}
#: These records leave out a field whose value and default are ``None``.
_SPARSE = (Covariance, Decision, Diagnostics, ImageInfo, Notice, PairAlignment, Provenance, Summary)


def key_of(name: str) -> str:
    """The stored key of the field with this name.

    >>> key_of("noise_variance"), key_of("median_ess")
    ('NoiseVariance', 'MedianESS')
    """
    return "".join(word.upper() if word in _ACRONYMS else word.title() for word in name.split("_"))


def _field_overrides(kind: type) -> dict[str, Any]:
    """The key of each of a dataclass's fields, and whether it may be left out, for cattrs."""
    renamed = _RENAMED.get(kind, {})
    return {
        field.name: cattrs.override(
            rename=renamed.get(field.name, key_of(field.name)),
            omit_if_default=kind in _SPARSE and field.default is None,
        )
        for field in fields(kind)
    }


_converter = cattrs.Converter(detailed_validation=False)


def _encoder(kind: type) -> Callable[[object], Tree]:
    """The function that encodes a dataclass. Some get derived keys, for readers of the JSON."""
    overrides = _field_overrides(kind)
    plain: Callable[[object], Tree] = make_dict_unstructure_fn(kind, _converter, **overrides)

    def with_warnings(record: object) -> Tree:
        tree = plain(record)
        return tree | {"Warnings": [notice["Message"] for notice in tree["Notices"]]}

    if kind is Failures:
        return lambda record: plain(record) | {"Failures": cast(Failures, record).failures}
    if kind is Notice:
        return lambda notice: plain(notice) | {"Severity": cast(Notice, notice).code.severity}
    return with_warnings if "notices" in overrides else plain


def _decoder(kind: type) -> Callable[[Any, Any], Any]:
    """The function that decodes a dataclass."""
    return make_dict_structure_fn(kind, _converter, **_field_overrides(kind))


def _register(kind: type[R], encode: Callable[[R], object], decode: Callable[[Any], R]) -> None:
    """Store exactly this class, and no subclass, by a pair of functions."""
    _converter.register_unstructure_hook_func(lambda annotation: annotation is kind, encode)
    _converter.register_structure_hook_func(
        lambda annotation: annotation is kind, lambda tree, _: decode(tree)
    )


def _register_or_withheld(kind: type) -> None:
    """Decode ``kind | Withheld`` as the second if the tree has its key, else as the first."""
    union = kind | Withheld
    _converter.register_structure_hook_func(
        lambda annotation: annotation == union,
        lambda tree, _: _converter.structure(tree, Withheld if "Withheld" in tree else kind),
    )


def _encode_volume(volume: Volume) -> Tree:
    """A volume keeps only the values within its mask, in single precision."""
    values = volume.values.astype(np.float32)
    return {"Values": values, "Mask": volume.mask, "Affine": volume.affine}


def _decode_volume(tree: Tree) -> Volume:
    return Volume(unmask(tree["Values"], tree["Mask"]), tree["Mask"], tree["Affine"])


# A later hook overrides an earlier one.
_converter.register_unstructure_hook_factory(is_dataclass, _encoder)
_converter.register_structure_hook_factory(is_dataclass, _decoder)
for _unchanged in (object, np.ndarray, HeldOutError):
    _register(_unchanged, lambda value: value, lambda value: value)
_register_or_withheld(Laterality)
_register_or_withheld(Hemispheres)
_register(Code, lambda code: code.label, Code.labelled)
_register(Volume, _encode_volume, _decode_volume)


def encode(record: object) -> Tree:
    """Turn a record into its tree. Any ``Notices`` also get their messages, as ``Warnings``."""
    return _converter.unstructure(record)


def decode(tree: Tree, kind: type[R]) -> R:
    """Build a record of the class ``kind`` from its tree. Keys without a field are ignored."""
    return _converter.structure(tree, kind)
