"""The generated parts of the manual's reference. ``make docs`` writes them into its pages."""

import argparse
import re
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from ..notices import Code
from ..options.commands import FitOptions, FusionOptions
from ..options.spec import Options
from ..reports.fit.studies import markdown
from . import api_reference, app_parser, subcommands

#: The options that these commands share are listed once, in tables apart from each command's own
#: options.
_FITTING = ("dualres-bids", "dualres exam", "dualres fit", "dualres threshold")


def _placeholder(action: argparse.Action) -> str:
    """What stands for an argument's value in its usage, such as ``DIR`` or ``{a,b}``."""
    if action.nargs == 0:
        return ""
    if isinstance(action.metavar, tuple):
        name = " ".join(action.metavar)
    elif action.metavar:
        name = action.metavar
    elif action.choices:
        name = "{" + ",".join(action.choices) + "}"
    else:
        name = action.dest.upper()
    return f"{name} ..." if action.nargs in ("+", "*") else name


def _usage(action: argparse.Action) -> str:
    """An argument's first flag with its value, and then its other flags."""
    first, *others = action.option_strings or [""]
    with_value = f"{first} {_placeholder(action)}".strip()
    return ", ".join(f"`{name}`" for name in (with_value, *others))


def _table_of(actions: Iterable[argparse.Action]) -> str:
    shown = (action for action in actions if action.dest not in ("help", "version"))
    return markdown([{"argument": _usage(each), "meaning": each.help or ""} for each in shown])


def _arguments_among(
    parser: argparse.ArgumentParser, options: type[Options]
) -> list[argparse.Action]:
    """The arguments of a parser that come from a class of ``options``."""
    flags = {option.flag for option in options.declared().values()}
    return [action for action in parser._actions if flags & set(action.option_strings)]


def commands() -> dict[str, argparse.ArgumentParser]:
    """Every command's parser, by the words that start it."""
    actions = subcommands.build_parser()._actions
    (choice,) = (each for each in actions if isinstance(each, argparse._SubParsersAction))
    return {parser.prog: parser for parser in (app_parser.build_parser(), *choice.choices.values())}


def _command_tables() -> dict[str, str]:
    """The list of the commands, the options that several share, and each command's others."""
    parsers = commands()
    overview = [
        {"command": f"[`{name}`](#{name.replace(' ', '-')})", "what it does": parser.description}
        for name, parser in parsers.items()
    ]
    fusion = _arguments_among(parsers["dualres fit"], FusionOptions)
    fitting = _arguments_among(parsers["dualres fit"], FitOptions)
    by_name = {
        "commands": markdown(overview),
        "fusion": _table_of(fusion),
        "conclusion": _table_of(action for action in fitting if action not in fusion),
    }
    for name, parser in parsers.items():
        shared = _arguments_among(parser, FitOptions) if name in _FITTING else []
        by_name[name] = _table_of(action for action in parser._actions if action not in shared)
    return by_name


@cache
def tables() -> dict[str, str]:
    """Each generated part, by the name in the comment that marks its place."""
    codes = [
        {"code": f"`{code.label}`", "severity": code.severity, "when": code.meaning}
        for code in Code
    ]
    return _command_tables() | {
        "warnings": markdown(codes),
        "nodes": api_reference.nodes(),
        "python": api_reference.python_call(),
        "exceptions": api_reference.exceptions(),
    }


def filled(page: str) -> str:
    """A page with the current text between each ``<!-- table: NAME -->`` and ``<!-- end -->``."""

    def fill(place: re.Match[str]) -> str:
        return place["start"] + tables()[place["name"]] + place["end"]

    pattern = r"(?P<start><!-- table: (?P<name>.+?) -->\n).*?(?P<end><!-- end -->)"
    return re.sub(pattern, fill, page, flags=re.DOTALL)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        path.write_text(filled(path.read_text("utf-8")), "utf-8")
