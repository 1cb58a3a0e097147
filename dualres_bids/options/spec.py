"""How an option is declared, and read back by the parsers, the Nipype specs and the manual."""

import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache
from types import NoneType, UnionType
from typing import Literal, Self, TypeVar, Union, cast, get_args, get_origin

from ..errors import ParameterError

T = TypeVar("T")
#: Each kind of bound, with its test and its words.
_BOUNDS = {
    "least": (operator.ge, "at least"),
    "above": (operator.gt, "above"),
    "below": (operator.lt, "below"),
}


@dataclass(frozen=True)
class Option:
    """One option.

    A value is one of ``words``, or of the type ``kind``. With a ``count`` it is that many of them,
    or any number for ``"+"``. ``unset`` says what a default of ``None`` means.
    """

    default: object
    meaning: str
    unset: str
    metavar: str | tuple[str, ...] | None
    aliases: tuple[str, ...]
    bounds: Mapping[str, float]
    name: str = ""
    kind: type | None = None
    words: tuple[str, ...] = ()
    count: int | Literal["+"] | None = None

    @property
    def flag(self) -> str:
        """Its name on the command line. A switch that is on by default starts with ``--no-``."""
        return ("--no-" if self.default is True else "--") + self.name.replace("_", "-")

    @property
    def range(self) -> str:
        """The numbers that it may be, in words."""
        return " and ".join(f"{_BOUNDS[key][1]} {limit:g}" for key, limit in self.bounds.items())

    @property
    def help(self) -> str:
        """Its meaning, with its range and default in brackets."""
        if self.default is None:
            default = self.unset
        elif isinstance(self.default, float):
            default = f"{self.default:g}"
        else:
            default = str(self.default)
        details = [self.range] if self.bounds else []
        if default and self.kind is not bool:
            details.append(f"default: {default}")
        return f"{self.meaning} ({'; '.join(details)})" if details else self.meaning

    def _allows(self, value: object) -> bool:
        if isinstance(value, str) or self.kind is None:
            return value in self.words
        number = cast(float, value)
        for bound, limit in self.bounds.items():
            compare, _ = _BOUNDS[bound]
            if not compare(number, limit):
                return False
        return math.isfinite(number)

    def check(self, value: object) -> None:
        """Refuse a single number or word that is not allowed. Other kinds are not checked here."""
        is_number_or_word = not self.count and self.kind in (int, float, None)
        if value is None or not is_number_or_word or self._allows(value):
            return
        allowed = list(self.words)
        if self.kind:
            allowed.insert(0, f"a number that is {self.range}" if self.bounds else "a number")
        raise ParameterError(f"{self.flag} is {value!r}; give {' or '.join(allowed)}.")


def option(
    default: T,
    meaning: str,
    *,
    unset: str = "",
    metavar: str | tuple[str, ...] | None = None,
    aliases: tuple[str, ...] = (),
    **bounds: float,
) -> T:
    """Declare a field of an `Options` class, whose annotation gives its type.

    ``bounds`` are any of ``least``, ``above`` and ``below``.
    """
    declared = Option(default, meaning, unset, metavar, aliases, bounds)
    return field(default=default, metadata={"option": declared})


def _alternatives(annotation: object) -> Iterator[object]:
    if get_origin(annotation) in (Union, UnionType):
        yield from (each for each in get_args(annotation) if each is not NoneType)
    else:
        yield annotation


def _with_type(declared: Option, annotation: object) -> Option:
    """Fill in an option's ``kind``, ``words`` and ``count`` from its field's annotation."""
    for alternative in _alternatives(annotation):
        origin = get_origin(alternative)
        arguments = get_args(alternative)
        if origin is Literal:
            declared = replace(declared, words=arguments)
        elif origin is Sequence:
            declared = replace(declared, kind=arguments[0], count="+")
        elif origin is tuple:
            declared = replace(declared, kind=arguments[0], count=len(arguments))
        else:
            declared = replace(declared, kind=cast(type, alternative))
    return declared


@dataclass(frozen=True)
class Options:
    """Options that belong together, checked when they are made."""

    def __post_init__(self) -> None:
        for name, declared in self.declared().items():
            declared.check(getattr(self, name))

    @classmethod
    @cache
    def declared(cls) -> dict[str, Option]:
        """The options of this class, by name."""
        return {
            each.name: _with_type(replace(each.metadata["option"], name=each.name), each.type)
            for each in fields(cls)
            if "option" in each.metadata
        }

    @classmethod
    def among(cls, values: Mapping[str, object]) -> dict[str, object]:
        """The entries of ``values`` that are fields of this class, and are not ``None``."""
        names = (each.name for each in fields(cls))
        return {name: values[name] for name in names if values.get(name) is not None}

    @classmethod
    def of(cls, values: Mapping[str, object]) -> Self:
        """Take this class's options from ``values``, with defaults for those that it lacks."""
        return cls(**cls.among(values))

    def updated(self, values: Mapping[str, object]) -> Self:
        """A copy in which each option that ``values`` sets has that value."""
        return replace(self, **self.among(values))
