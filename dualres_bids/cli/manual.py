"""The manual's tables of options and warnings, generated from the parsers and the codes."""

import argparse
import re
import sys
from collections.abc import Iterable
from pathlib import Path

from ..notices import Code
from ..options.commands import FitOptions, FusionOptions
from ..options.spec import Options
from ..reports.fit.studies import markdown
from . import app_parser, subcommands

#: The options that these commands share are listed once, apart from their own.
_FITTING = ("dualres-bids", "dualres exam", "dualres fit", "dualres threshold")


def _usage(action: argparse.Action) -> str:
    value = action.metavar or ("{" + ",".join(action.choices) + "}" if action.choices else None)
    value = " ".join(value) if isinstance(value, tuple) else value or action.dest.upper()
    value = {0: "", "+": f"{value} ...", "*": f"{value} ..."}.get(action.nargs, value)
    first, *others = action.option_strings or [""]
    return ", ".join(f"`{name}`" for name in (f"{first} {value}".strip(), *others))


def _table_of(actions: Iterable[argparse.Action]) -> str:
    shown = (action for action in actions if action.dest not in ("help", "version"))
    return markdown([{"argument": _usage(each), "meaning": each.help or ""} for each in shown])


def _share(parser: argparse.ArgumentParser, options: type[Options]) -> list[argparse.Action]:
    """A parser's arguments that are among ``options``."""
    flags = {option.flag for option in options.declared().values()}
    return [action for action in parser._actions if flags & set(action.option_strings)]


def commands() -> dict[str, argparse.ArgumentParser]:
    """Every command's parser, by the words that start it."""
    actions = subcommands.build_parser()._actions
    (choice,) = (each for each in actions if isinstance(each, argparse._SubParsersAction))
    return {parser.prog: parser for parser in (app_parser.build_parser(), *choice.choices.values())}


def tables() -> dict[str, str]:
    """Each table, by the name in the comment that marks its place."""
    parsers = commands()
    fusion = _share(parsers["dualres fit"], FusionOptions)
    others = [each for each in _share(parsers["dualres fit"], FitOptions) if each not in fusion]
    made = {"fusion": _table_of(fusion), "conclusion": _table_of(others)}
    for name, parser in parsers.items():
        shared = _share(parser, FitOptions) if name in _FITTING else []
        made[name] = _table_of(action for action in parser._actions if action not in shared)
    codes = [{"code": f"`{c.label}`", "severity": c.severity, "when": c.meaning} for c in Code]
    return made | {"warnings": markdown(codes)}


def filled(page: str) -> str:
    """A page with current tables between each ``<!-- table: NAME -->`` and ``<!-- end -->``."""
    made = tables()
    pattern = r"(<!-- table: (.+?) -->\n).*?(<!-- end -->)"
    return re.sub(pattern, lambda m: m[1] + made[m[2]] + m[3], page, flags=re.DOTALL)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        path.write_text(filled(path.read_text("utf-8")), "utf-8")
