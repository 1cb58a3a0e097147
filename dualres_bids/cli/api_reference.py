"""The manual's reference of the Nipype nodes and the Python call, made from their docstrings."""

import inspect
import re
import textwrap
from collections.abc import Callable

from nipype.interfaces.base import BaseInterface, traits

from .. import errors, interfaces
from ..api.fusing import fuse
from ..api.result import FusionResult
from ..reports.fit.studies import markdown
from ..workflows import init_dualres_wf

#: The heading of a docstring's section, in NumPy's style: a word over a line of dashes.
_SECTION = re.compile(r"^(\w+)\n-{3,}\n", re.MULTILINE)
#: An entry of such a section: its names, and their indented description.
_ENTRY = re.compile(r"^(\S.*)\n((?: +.*\n?)+)", re.MULTILINE)


def _prose(text: str) -> str:
    """A docstring's text with Markdown's backticks, and with links for the manual's pages."""
    text = text.replace("``", "`").strip()
    return re.sub(r"docs/([\w/-]+\.md)", r"[\1](../\1)", text)


def _cell(text: str) -> str:
    """A docstring's text as Markdown on one line, for a table's cell."""
    return " ".join(_prose(text).split()).replace("|", "\\|")


def _section(title: str, body: str) -> str:
    """A docstring's examples as code, or any other of its sections as a table."""
    if title == "Examples":
        return f"```pycon\n{body.strip()}\n```\n"
    rows = []
    for names, description in _ENTRY.findall(body):
        quoted = ", ".join(f"`{name.strip()}`" for name in names.split(","))
        rows.append({title.lower(): quoted, "meaning": _cell(textwrap.dedent(description))})
    return markdown(rows)


def _docstring(documented: object) -> str:
    """The docstring of a function or a class, as Markdown."""
    opening, *sections = _SECTION.split(inspect.getdoc(documented) or "")
    titles = sections[::2]
    bodies = sections[1::2]
    return "\n".join([_prose(opening) + "\n", *map(_section, titles, bodies)])


def _call(function: Callable[..., object]) -> str:
    """A function's name and parameters, without their types."""
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return f"{function.__name__}{inspect.Signature(parameters)}"


def _function(function: Callable[..., object]) -> str:
    """The section of the reference on one function."""
    return f"## {function.__name__}\n\n`{_call(function)}`\n\n{_docstring(function)}"


def _default(trait: traits.CTrait) -> str:
    """Whether an input is required, or else the value that it has by default."""
    if trait.mandatory:
        return "required"
    return f"`{trait.default!r}`" if trait.usedefault else ""


def _meaning(trait: traits.CTrait) -> str:
    """An input's description. A node's own default replaces the one that an option's help names."""
    text = trait.desc or ""
    if trait.usedefault:
        text = re.sub(r" \(default: [^()]*\)$|; default: [^()]*(?=\)$)", "", text)
    return _cell(text)


def _shared_with_prepare(interface: type[BaseInterface]) -> list[str]:
    """The inputs of `PrepareImages`, if this is another interface that takes all of them."""
    of_prepare = [name for name, _ in interfaces.PrepareImages.input_spec().items()]
    takes_all = set(of_prepare) <= set(dict(interface.input_spec().items()))
    return of_prepare if takes_all and interface is not interfaces.PrepareImages else []


def _interface(interface: type[BaseInterface]) -> str:
    """The section of the reference on one interface. Its required inputs come first."""
    shared = _shared_with_prepare(interface)
    fields = sorted(interface.input_spec().items(), key=lambda field: not field[1].mandatory)
    inputs = [
        {"input": f"`{name}`", "default": _default(trait), "meaning": _meaning(trait)}
        for name, trait in fields
        if name not in shared
    ]
    if shared:
        others = "all inputs of [PrepareImages](#prepareimages)"
        inputs.append({"input": "…", "default": "", "meaning": others})
    outputs = [
        {"output": f"`{name}`", "meaning": _cell(trait.desc or "")}
        for name, trait in interface.output_spec().items()
    ]
    heading = f"## {interface.__name__}\n"
    return "\n".join([heading, _docstring(interface), markdown(inputs), markdown(outputs)])


def nodes() -> str:
    """The reference of the workflow, and of each public interface."""
    public = [getattr(interfaces, name) for name in interfaces.__all__]
    return "\n".join([_function(init_dualres_wf), *map(_interface, public)])


def python_call() -> str:
    """The reference of `fuse`, and of its result."""
    members = {name: value for name, value in vars(FusionResult).items() if name[0] != "_"}
    properties = [
        {"property": f"`{name}`", "meaning": _cell(inspect.getdoc(value) or "")}
        for name, value in members.items()
        if isinstance(value, property)
    ]
    methods = ["#" + _function(value) for value in members.values() if inspect.isfunction(value)]
    result = ["## FusionResult\n", _docstring(FusionResult), markdown(properties), *methods]
    return "\n".join([_function(fuse), *result])


def exceptions() -> str:
    """The table of the public exceptions."""
    rows = []
    for name in errors.__all__:
        error = getattr(errors, name)
        summary = (inspect.getdoc(error) or "").partition("\n\n")[0]
        rows.append(
            {"exception": f"`{name}`", "exit code": error.exit_code, "when": _cell(summary)}
        )
    return markdown(rows)
