"""Options as command-line arguments."""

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
    """A finite number."""
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def positive(kind: Callable[[str], float]) -> Callable[[str], float]:
    """A number above zero."""

    def convert(text: str) -> float:
        if (value := kind(text)) <= 0:
            raise argparse.ArgumentTypeError(f"must be above 0, not {text}")
        return value

    convert.__name__ = kind.__name__
    return convert


def or_word(kind: Callable[[str], T], word: str) -> Callable[[str], T | str]:
    """A value of one ``kind``, or one special word."""

    def convert(text: str) -> T | str:
        return word if text == word else kind(text)

    # The word none only undoes a value, so such an option counts as of its kind.
    convert.__name__ = kind.__name__ if word == "none" else f"{kind.__name__} or {word!r}"
    return convert


def degrees_of_freedom(text: str) -> float:
    """Those of a t map, or the word none for a z map."""
    return IS_Z if text == "none" else positive(number)(text)


degrees_of_freedom.__name__ = "number"


def path(text: str) -> Path:
    """An absolute path, with links left as they are: DataLad's lead to other names."""
    return Path(text).expanduser().absolute()


class NamedFolder(NamedTuple):
    """A dataset, and the name that the user gave it, if any."""

    name: str | None
    folder: Path

    def __str__(self) -> str:
        return f"{self.name}={self.folder}" if self.name else str(self.folder)


def named_folder(text: str) -> NamedFolder:
    """A path, or NAME=PATH as for fMRIPrep. A folder that has such a name itself is that folder."""
    named = re.fullmatch(r"([\w.+-]+)=(.+)", text, re.ASCII)
    if not named or path(text).exists():
        return NamedFolder(None, path(text))
    return NamedFolder(named[1], path(named[2]))


named_folder.__name__ = "path"


def megabytes(text: str) -> float:
    """The gigabytes of an amount of memory, which is in MB unless it has a unit.

    >>> megabytes("2048"), megabytes("8G"), megabytes("1.5GB")
    (2.0, 8.0, 1.5)
    """
    amount = re.fullmatch(r"(\d+\.?\d*) ?([KMGT]?)(?:(?<=[KMGT])I?B)?", text.upper())
    if not amount or not float(amount[1]):
        raise argparse.ArgumentTypeError(f"give megabytes, such as 4000, or 4G, and not {text!r}")
    return float(amount[1]) * 1024.0 ** ("KMGT".index(amount[2] or "M") - 2)


megabytes.__name__ = "number"


def _argument(option: Option) -> dict[str, Any]:
    """The keywords of `add_argument`. An option that is not given is left as ``None``."""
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
    """Add each of the options, or those in ``names``."""
    for name in names or options.declared():
        option = options.declared()[name]
        group.add_argument(option.flag, *option.aliases, dest=name, **_argument(option))


def adder(group: Group) -> Callable[..., object]:
    """What adds an argument by its flags, its value's name and its help. Most are paths."""

    def add(
        flags: str, value: str, text: str, kind: Any = path, many: bool = False, **more: Any
    ) -> object:
        more |= {"nargs": "+", "action": "extend", "default": []} if many else {}
        return group.add_argument(*flags.split(), type=kind, metavar=value, help=text, **more)

    return add


def add_title(parser: argparse.ArgumentParser) -> None:
    """The name of one fit in plain words."""
    text = "what the report and the DICOM export call the task (default: by the fit's name)"
    adder(parser)("--title", "WORDS", text, lambda title: " ".join(title.split()))


def add_conclusion(parser: argparse.ArgumentParser) -> None:
    """The options that a stored fit can be given anew."""
    add_options(parser.add_argument_group("decision and derivatives"), ConclusionOptions)


def add_fit(parser: argparse.ArgumentParser) -> None:
    """The options of a fit."""
    sampling = [name for name in SampleOptions.declared() if name != "method"]
    listed = [*sampling, *ConclusionOptions.declared()]
    others = [name for name in FitOptions.declared() if name not in listed]
    add_options(parser.add_argument_group("model"), FitOptions, *others)
    add_options(parser.add_argument_group("sampling"), SampleOptions, *sampling)
    add_conclusion(parser)
