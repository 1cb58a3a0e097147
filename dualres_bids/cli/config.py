"""The app's options as a TOML file, which each run writes and ``--config-file`` reads.

Its keys are the flags without their leading dashes. It has only the options that were given: those
overrule a saved decision, which a default does not. Its table ``run`` says which run wrote it.
"""

import argparse
import contextlib
import re
import shlex
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from ..errors import DataError, ParameterError
from ..exam.console import Console
from ..images.statistics import IS_Z
from ..text import read_text
from ..version import full_version

#: These hold for one command. Nobody can vouch for a person's identity in advance.
_NEVER_STORED = ("help", "version", "config_file", "dry_run", "same_person")
_OF_THE_RUN = {"version", "command", "bids-dir", "output-dir", "analysis-level", "participants"}
#: These are true of one person, unless their path has {subject}.
_OF_A_PERSON = (
    *("lesion_mask", "laterality_mask", "parcellation", "dicom"),
    *("midline", "handedness", "shift_events"),
)
#: These are true of one dataset, in which a label means one person.
_OF_A_DATASET = ("derivatives", *_OF_A_PERSON)


def _actions(parser: argparse.ArgumentParser) -> dict[str, argparse.Action]:
    """Each option by its name in the namespace. Of two ways to give one, the first counts."""
    found: dict[str, argparse.Action] = {}
    for action in parser._actions:
        if action.option_strings and action.dest not in _NEVER_STORED:
            found.setdefault(action.dest, action)
    return found


def _is_given(args: argparse.Namespace, action: argparse.Action) -> bool:
    return bool(getattr(args, action.dest) != action.default)


def _is_switch(action: argparse.Action) -> bool:
    return action.nargs == 0 and action.const is not None


def _stored(value: object) -> object:
    if isinstance(value, list):
        return list(map(_stored, value))
    if value == IS_Z:
        return "none"
    return value if isinstance(value, int | float) else str(value)


def _participants(labels: Sequence[str], bids_dir: Path) -> list[str]:
    """Those whom a command is about: the ones that it names, or else all in its dataset."""
    paths = (*bids_dir.glob("sub-*"), *bids_dir.glob("*/sub-*"))
    names = (path.name if path.is_dir() else re.split(r"[_.]", path.name)[0] for path in paths)
    return sorted(labels or {name.removeprefix("sub-") for name in names})


def config_of(parser: argparse.ArgumentParser, args: argparse.Namespace, command: str) -> str:
    """The file that repeats a run."""
    options = {
        action.option_strings[0].removeprefix("--"): (
            True if _is_switch(action) else _stored(getattr(args, name))
        )
        for name, action in _actions(parser).items()
        if _is_given(args, action)
    }
    run = {
        "version": full_version(),
        "command": command,
        "bids-dir": str(args.bids_dir),
        "output-dir": str(args.output_dir),
        "analysis-level": args.analysis_level,
        "participants": _participants(args.participant_label, args.bids_dir),
    }
    return tomli_w.dumps({**options, "run": run})


def _value(action: argparse.Action, stored: Any) -> object:
    """What the parser would make of a stored value. Raises ValueError with what it should be."""
    if action.nargs == 0:
        kind, words = (bool, "true or false") if _is_switch(action) else (int, "a count")
        if type(stored) is not kind:
            raise ValueError(f"give {words}")
        return (action.const if stored else action.default) if kind is bool else stored
    items = stored if isinstance(stored, list) else [stored]
    if action.nargs != "+" and len(items) != (count := action.nargs or 1):
        raise ValueError("give one value" if count == 1 else f"give {count} values")
    if not all(type(item) in (str, int, float) and item != "" for item in items):
        raise ValueError("give numbers, or text in quotes")
    convert: Any = action.type or str
    try:
        values = [convert(str(item)) for item in items]
    except ValueError:
        raise ValueError(f"give a value of the kind {convert.__name__}") from None
    if action.choices and values[0] not in action.choices:
        raise ValueError(f"give one of {', '.join(action.choices)}")
    return values if action.nargs else values[0]


def _read(path: Path, parser: argparse.ArgumentParser) -> tuple[dict[str, object], dict[str, Any]]:
    """The options by their names in the namespace, and the table ``run``."""
    try:
        content = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise DataError.at(path, f"not TOML ({error}); write lines such as k1 = 12.") from None
    run = content.pop("run", {})
    options = {}
    if not isinstance(run, dict):
        raise DataError.at(path, "run is no option; remove it.")
    for key, stored in content.items():
        action = parser._option_string_actions.get(f"--{key.replace('_', '-')}")
        if isinstance(stored, dict) or not action:
            cause = f"{key!r} is no option of {parser.prog}; use its flags as keys, as in k1 = 12."
            raise ParameterError.at(path, cause)
        if action.dest in _NEVER_STORED:
            raise ParameterError.at(path, f"it cannot hold {key}; give that on the command line.")
        if action.dest in options:
            raise ParameterError.at(path, f"{key} repeats an earlier key; keep one.")
        try:
            with contextlib.chdir(path.parent):  # A relative path starts beside the file.
                options[action.dest] = _value(action, stored)
        except (ValueError, argparse.ArgumentTypeError) as error:
            raise ParameterError.at(path, f"{key} is {stored!r}; {error}.") from None
    if not isinstance(run.get("participants", []), list):
        raise DataError.at(path, "its participants are no list; use a file as a run wrote it.")
    if run.keys() - _OF_THE_RUN:
        raise ParameterError.at(path, "an option stands in the table [run]; move it above that.")
    return options, run


def _not_theirs(
    args: argparse.Namespace, options: Mapping[str, object], run: Mapping[str, Any]
) -> Sequence[str]:
    """The file's options that are about other people than those of this command."""
    if "bids-dir" in run and Path(str(run["bids-dir"])).resolve() != args.bids_dir.resolve():
        return [name for name in _OF_A_DATASET if options.get(name) not in (None, [], "none")]
    named: Any = options.get("participant_label")
    theirs = run.get("participants", named)
    ours = _participants(args.participant_label or named, args.bids_dir)
    if theirs is not None and not all(label in theirs for label in ours):
        personal = (name for name in _OF_A_PERSON if options.get(name) not in (None, "none"))
        return [name for name in personal if "{subject}" not in str(options[name])]
    return []


def complete_from_config(
    parser: argparse.ArgumentParser, args: argparse.Namespace, console: Console
) -> None:
    """Add to ``args`` those options of its ``config_file`` that the command line lacks."""
    path = args.config_file
    actions = _actions(parser)
    options, run = _read(path, parser)
    taken = {name: value for name, value in options.items() if not _is_given(args, actions[name])}
    flags = {name: actions[name].option_strings[0] for name in taken}
    if foreign := [flags[name] for name in _not_theirs(args, options, run) if name in taken]:
        raise ParameterError.at(
            path,
            f"its {' and '.join(foreign)} belonged to another dataset or participant; give the "
            "right value on the command line, or remove it from a copy of the file.",
        )
    vars(args).update(taken)
    words = []
    for name, value in taken.items():
        values = value if isinstance(value, list) else [value]
        if _is_given(args, actions[name]):
            words += [flags[name], *(values if actions[name].nargs != 0 else [])]
    console.inform(f"From {path}: {shlex.join(str(_stored(w)) for w in words) or 'nothing'}")
    if (version := run.get("version", full_version())) != full_version():
        console.warn([f"{path.name} is of version {version}, whose results may differ."])
