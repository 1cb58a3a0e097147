"""Converters of command-line values, and helpers that add declared options to a parser.

A converter's ``__name__`` is the type that argparse's errors and the Boutiques descriptor name.
"""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ..images.statistics import IS_Z
from ..options.commands import ConclusionOptions, FitOptions
from ..options.spec import Option, Options
from ..options.stages import SampleOptions

T = TypeVar("T")
Group = argparse._ActionsContainer


def number(text: str) -> float:
    """Parse a finite number."""
    value = float(text)
    if not math.isfinite(value):
        raise ValueError(text)
    return value


def positive(kind: Callable[[str], float]) -> Callable[[str], float]:
    """Return a converter like ``kind`` that takes only numbers above zero."""

    def convert(text: str) -> float:
        value = kind(text)
        if value <= 0:
            raise argparse.ArgumentTypeError(f"must be above 0, not {text}")
        return value

    convert.__name__ = kind.__name__
    return convert


def or_word(kind: Callable[[str], T], word: str) -> Callable[[str], T | str]:
    """Return a converter like ``kind`` that also takes one special ``word``."""

    def convert(text: str) -> T | str:
        return word if text == word else kind(text)

    # The word none only removes a value, so such a converter keeps the type name of ``kind``.
    convert.__name__ = kind.__name__ if word == "none" else f"{kind.__name__} or {word!r}"
    return convert


def degrees_of_freedom(text: str) -> float:
    """Parse a t map's degrees of freedom, or the word none for a z map."""
    return IS_Z if text == "none" else positive(number)(text)


degrees_of_freedom.__name__ = "number"


def path(text: str) -> Path:
    """Return an absolute path. Links are not resolved, since DataLad's lead to hashed names."""
    return Path(text).expanduser().absolute()


class NamedFolder(NamedTuple):
    """A dataset, and the name that the user gave it, if any."""

    name: str | None
    folder: Path

    def __str__(self) -> str:
        return f"{self.name}={self.folder}" if self.name else str(self.folder)


def named_folder(text: str) -> NamedFolder:
    """Parse a path, or NAME=PATH as for fMRIPrep. An existing path is never split at its =."""
    named = re.fullmatch(r"([\w.+-]+)=(.+)", text, re.ASCII)
    if not named or path(text).exists():
        return NamedFolder(None, path(text))
    return NamedFolder(named[1], path(named[2]))


named_folder.__name__ = "path"


def megabytes(text: str) -> float:
    """Parse an amount of memory, which is in MB unless it has a unit, and return it in GB.

    >>> megabytes("2048"), megabytes("8G"), megabytes("1.5GB")
    (2.0, 8.0, 1.5)
    """
    amount = re.fullmatch(r"(\d+\.?\d*) ?([KMGT]?)(?:(?<=[KMGT])I?B)?", text.upper())
    if not amount or not float(amount[1]):
        raise argparse.ArgumentTypeError(f"give megabytes, such as 4000, or 4G, and not {text!r}")
    unit = amount[2] or "M"
    steps_above_gb = "KMGT".index(unit) - "KMGT".index("G")
    return float(amount[1]) * 1024.0**steps_above_gb


megabytes.__name__ = "number"


def _argument(option: Option) -> dict[str, Any]:
    """Return the keywords of `add_argument`. An option that is not given is left as ``None``."""
    if option.kind is bool:
        text = f"do not {option.help}" if option.default else option.help
        return {"action": "store_const", "const": not option.default, "help": text}
    if option.kind is None:
        return {"choices": option.words, "help": option.help}
    metavar = option.metavar or ("N" if option.kind is int else None)
    converters: dict[type, Callable[[str], object]] = {float: number, Path: path}
    convert = converters.get(option.kind, option.kind)
    if option.words:
        (word,) = option.words
        convert = or_word(convert, word)
        metavar = f"{{{metavar},{word}}}"
    keywords = {"type": convert, "nargs": option.count, "metavar": metavar, "help": option.help}
    return keywords | {"action": "extend"} if option.count == "+" else keywords


def add_options(group: Group, options: type[Options], *names: str) -> None:
    """Add all the options that a class declares, or only those with these ``names``."""
    for name in names or options.declared():
        option = options.declared()[name]
        group.add_argument(option.flag, *option.aliases, dest=name, **_argument(option))


def adder(group: Group) -> Callable[..., object]:
    """Return a short form of ``group.add_argument``.

    It takes the flags with spaces between them, the metavar, the help and the converter, which is
    `path` by default. With ``many``, the option takes several values and may be repeated.
    """

    def add(
        flags: str, metavar: str, text: str, kind: Any = path, many: bool = False, **more: Any
    ) -> object:
        if many:
            more |= {"nargs": "+", "action": "extend", "default": []}
        return group.add_argument(*flags.split(), type=kind, metavar=metavar, help=text, **more)

    return add


def add_title(parser: argparse.ArgumentParser) -> None:
    """Add ``--title``, the name of one fit in plain words."""
    text = "what the report and the DICOM export call the task (default: by the fit's name)"
    adder(parser)("--title", "WORDS", text, lambda title: " ".join(title.split()))


def add_conclusion(parser: argparse.ArgumentParser) -> None:
    """Add the options that a stored fit can be given without sampling again."""
    add_options(parser.add_argument_group("decision and derivatives"), ConclusionOptions)


def add_fit(parser: argparse.ArgumentParser) -> None:
    """Add the options of a fit: its model, its sampling and its decision."""
    sampling = [name for name in SampleOptions.declared() if name != "method"]
    listed = [*sampling, *ConclusionOptions.declared()]
    others = [name for name in FitOptions.declared() if name not in listed]
    add_options(parser.add_argument_group("model"), FitOptions, *others)
    add_options(parser.add_argument_group("sampling"), SampleOptions, *sampling)
    add_conclusion(parser)
