"""The app's options as a TOML file, which each command writes and ``--config-file`` reads.

Its keys are the flags without their leading dashes. It holds only the options that were given,
since a given option overrules a saved decision and a default does not. Its table ``run`` describes
the command that wrote it.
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

#: These options apply to one command, and are never stored. That includes --same-person, since
#: nobody can vouch for the identity of later data.
_NEVER_STORED = ("help", "version", "config_file", "dry_run", "same_person")
#: The keys of the table ``run``.
_RUN_KEYS = {"version", "command", "bids-dir", "output-dir", "analysis-level", "participants"}
#: These options describe one person, unless their path has {subject}.
_OF_A_PERSON = (
    *("lesion_mask", "laterality_mask", "parcellation", "dicom"),
    *("midline", "handedness", "shift_events"),
)
#: These options apply to one dataset only, since the same label in another dataset may be another
#: person.
_OF_A_DATASET = ("derivatives", *_OF_A_PERSON)


def _actions(parser: argparse.ArgumentParser) -> dict[str, argparse.Action]:
    """Return each storable option by its name in the namespace. Of two flags, the first counts."""
    actions: dict[str, argparse.Action] = {}
    for action in parser._actions:
        if action.option_strings and action.dest not in _NEVER_STORED:
            actions.setdefault(action.dest, action)
    return actions


def _is_given(args: argparse.Namespace, action: argparse.Action) -> bool:
    return bool(getattr(args, action.dest) != action.default)


def _is_switch(action: argparse.Action) -> bool:
    return action.nargs == 0 and action.const is not None


def _as_toml(value: object) -> object:
    """Return a parsed value as the file holds it."""
    if isinstance(value, list):
        return list(map(_as_toml, value))
    if value == IS_Z:
        return "none"
    return value if isinstance(value, int | float) else str(value)


def _participants(labels: Sequence[str], bids_dir: Path) -> list[str]:
    """Return the subjects that a command is about: those that it names, or all in its dataset."""
    paths = (*bids_dir.glob("sub-*"), *bids_dir.glob("*/sub-*"))
    names = (path.name if path.is_dir() else re.split(r"[_.]", path.name)[0] for path in paths)
    return sorted(labels or {name.removeprefix("sub-") for name in names})


def config_of(parser: argparse.ArgumentParser, args: argparse.Namespace, command: str) -> str:
    """Return the text of the TOML file that repeats a command."""
    options = {}
    for name, action in _actions(parser).items():
        if _is_given(args, action):
            key = action.option_strings[0].removeprefix("--")
            options[key] = True if _is_switch(action) else _as_toml(getattr(args, name))
    run = {
        "version": full_version(),
        "command": command,
        "bids-dir": str(args.bids_dir),
        "output-dir": str(args.output_dir),
        "analysis-level": args.analysis_level,
        "participants": _participants(args.participant_label, args.bids_dir),
    }
    return tomli_w.dumps({**options, "run": run})


def _parsed(action: argparse.Action, stored: Any) -> object:
    """Return what the parser would make of a stored value.

    A wrong value raises `ValueError`, whose message says what it should be.
    """
    if _is_switch(action):
        if type(stored) is not bool:
            raise ValueError("give true or false")
        return action.const if stored else action.default
    if action.nargs == 0:  # A flag that is counted, as --verbose is.
        if type(stored) is not int:
            raise ValueError("give a count")
        return stored
    items = stored if isinstance(stored, list) else [stored]
    count = action.nargs or 1
    if count != "+" and len(items) != count:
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
    """Read a file's options by their names in the namespace, and its table ``run``."""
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
                options[action.dest] = _parsed(action, stored)
        except (ValueError, argparse.ArgumentTypeError) as error:
            raise ParameterError.at(path, f"{key} is {stored!r}; {error}.") from None
    if not isinstance(run.get("participants", []), list):
        raise DataError.at(path, "its participants are no list; use a file as a run wrote it.")
    if run.keys() - _RUN_KEYS:
        raise ParameterError.at(path, "an option stands in the table [run]; move it above that.")
    return options, run


def _options_of_others(
    args: argparse.Namespace, options: Mapping[str, object], run: Mapping[str, Any]
) -> Sequence[str]:
    """Return the names of the file's options that are about other people than this command's."""
    if "bids-dir" in run and Path(str(run["bids-dir"])).resolve() != args.bids_dir.resolve():
        return [name for name in _OF_A_DATASET if options.get(name) not in (None, [], "none")]
    labels_in_file: Any = options.get("participant_label")
    subjects_of_file = run.get("participants", labels_in_file)
    subjects_now = _participants(args.participant_label or labels_in_file, args.bids_dir)
    if subjects_of_file is None or all(label in subjects_of_file for label in subjects_now):
        return []
    personal = (name for name in _OF_A_PERSON if options.get(name) not in (None, "none"))
    return [name for name in personal if "{subject}" not in str(options[name])]


def complete_from_config(
    parser: argparse.ArgumentParser, args: argparse.Namespace, console: Console
) -> None:
    """Add to ``args`` those options of its ``config_file`` that the command line lacks."""
    path = args.config_file
    actions = _actions(parser)
    options, run = _read(path, parser)
    taken = {name: value for name, value in options.items() if not _is_given(args, actions[name])}
    flags = {name: actions[name].option_strings[0] for name in taken}
    foreign = [flags[name] for name in _options_of_others(args, options, run) if name in taken]
    if foreign:
        raise ParameterError.at(
            path,
            f"its {' and '.join(foreign)} belonged to another dataset or participant; give the "
            "right value on the command line, or remove it from a copy of the file.",
        )
    vars(args).update(taken)
    words: list[object] = []
    for name, value in taken.items():
        if not _is_given(args, actions[name]):  # The file only repeats the default.
            continue
        words.append(flags[name])
        if actions[name].nargs != 0:
            words += value if isinstance(value, list) else [value]
    as_typed = shlex.join(str(_as_toml(word)) for word in words)
    console.inform(f"From {path}: {as_typed or 'nothing'}")
    version = run.get("version", full_version())
    if version != full_version():
        console.warn([f"{path.name} is of version {version}, whose results may differ."])
