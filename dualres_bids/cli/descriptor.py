"""The Boutiques descriptor of the BIDS-App, generated from its parser."""

import argparse
import json
from typing import Any

from .. import __version__, errors
from .app_parser import build_parser

#: Folders that the app creates are strings to Boutiques, since its files must exist beforehand.
_CREATED = ("output_dir", "work_dir")


def _input(action: argparse.Action) -> dict[str, Any]:
    """Return the Boutiques input for one of the parser's arguments."""
    name = action.option_strings[0][2:].replace("-", "_") if action.option_strings else action.dest
    converter = getattr(action.type, "__name__", "")
    entry: dict[str, Any] = {
        "id": name,
        "name": name.replace("_", " "),
        "description": action.help,
        "type": "Number" if converter in ("int", "number") else "String",
        "optional": bool(action.option_strings),
        "value-key": f"[{name.upper()}]",
    }
    if action.option_strings:
        entry["command-line-flag"] = action.option_strings[0]
    if converter == "path" and name not in _CREATED:
        entry["type"] = "File"
    if converter == "int":
        entry["integer"] = True
    if action.choices:
        entry["value-choices"] = list(action.choices)
    if action.nargs == 0:
        entry["type"] = "Flag"
    elif action.nargs:
        entry["list"] = True
        if isinstance(action.nargs, int):
            entry |= {"min-list-entries": action.nargs, "max-list-entries": action.nargs}
    return entry


def descriptor() -> dict[str, Any]:
    """Return the descriptor, as JSON's values."""
    parser = build_parser()
    inputs = [
        _input(action) for action in parser._actions if action.dest not in ("help", "version")
    ]
    error_classes = [getattr(errors, name) for name in errors.__all__]
    return {
        "name": parser.prog,
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
        "container-image": {"type": "docker", "image": parser.prog, "entrypoint": True},
        "inputs": inputs,
        "output-files": [{"id": "results", "name": "derivatives", "path-template": "[OUTPUT_DIR]"}],
        "error-codes": [
            {"code": kind.exit_code, "description": kind.__doc__}
            for kind in sorted(error_classes, key=lambda kind: kind.exit_code)
            if kind is not errors.DualresError
        ],
        "suggested-resources": {"cpu-cores": 2, "ram": 4},
    }


if __name__ == "__main__":
    print(json.dumps(descriptor(), indent=2))
