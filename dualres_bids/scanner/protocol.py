"""A site's protocol: which series is which task, and when the patient does what."""

import math
import tomllib
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import astuple, dataclass, field
from pathlib import Path

from ..clinical.functions import function_of
from ..datasets.design.contrasts import Contrast, label, same_name, weights_of
from ..datasets.design.events import Events, is_baseline, read_events
from ..errors import DataError, DualresError, MissingInputError, ParameterError
from ..files import digest_of_values
from ..images.roles import Role
from ..text import read_text
from .sections import LONGEST_BLOCK_SECONDS, Section, SeriesSelector, selector_in
from .series_overrides import SeriesOverride, read_overrides

#: The keys of a [tasks.NAME] table.
_TASK_KEYS = (
    *("series", "events", "blocks", "repeat", "start"),
    *("contrasts", "name", "language", "function"),
)
#: The keys of [anatomy] that give a role, with that role.
_ROLE_KEYS: dict[str, Role] = {"contrast": "contrast", "flair": "FLAIR", "t2w": "T2w"}
#: An example for messages.
_BLOCKS_EXAMPLE = 'such as blocks = [["rest", 20], ["tapping", 20]] with repeat = 6'
#: No paradigm lasts longer than so many seconds.
_LONGEST_PARADIGM_SECONDS = 7200


@dataclass(frozen=True)
class Task:
    """One paradigm, under its BIDS ``label``. With any rest at its end, it ``lasts`` so long.

    It maps one ``function``, or has ``functions`` by the names of its contrasts.
    """

    label: str
    name: str | None
    series: SeriesSelector
    events: Events
    lasts: float
    contrasts: list[Contrast]
    language: bool | None
    function: str | None = None
    functions: Mapping[str, str] = field(default_factory=dict)

    def function_of(self, contrast: str) -> str | None:
        """The function that a contrast maps, if the protocol gives one."""
        matches = (
            function for name, function in self.functions.items() if same_name(name, contrast)
        )
        return next(matches, self.function)

    @property
    def spans(self) -> list[tuple[float, float]]:
        """The start and the end of each event that is not rest, in their order."""
        rows = zip(self.events.onsets, self.events.durations, self.events.conditions, strict=True)
        return sorted(
            (onset, onset + length)
            for onset, length, condition in rows
            if not is_baseline(condition)
        )


@dataclass(frozen=True)
class Protocol:
    """The file at ``path``. It may choose the ``anatomy``.

    It may also say which series have the other ``roles``, which are for ``navigation``, and which
    to ``ignore``. It ``overrides`` the headers of single series, by their numbers. If it
    ``requires_approval``, no other export is sent.
    """

    path: Path
    tasks: list[Task]
    anatomy: SeriesSelector | None
    roles: Mapping[Role, SeriesSelector] = field(default_factory=dict)
    navigation: SeriesSelector | None = None
    ignore: SeriesSelector | None = None
    overrides: Mapping[int, SeriesOverride] = field(default_factory=dict)
    requires_approval: bool = False

    @property
    def numbers(self) -> set[int]:
        """The numbers by which the protocol names any series that it wants."""
        selectors = *(task.series for task in self.tasks), self.anatomy, *self.roles.values()
        return {number for selector in selectors if selector for number in selector.numbers} | {
            *self.overrides
        }

    @property
    def digests(self) -> dict[str, str]:
        """By each task's label, a digest that changes with all that the protocol says of it."""

        def digest(task: Task) -> str:
            events = task.events
            timing = events.onsets, events.durations, events.conditions, events.amplitudes
            selectors = [selector and astuple(selector) for selector in (task.series, self.anatomy)]
            others = *self.roles.items(), ("navigation", self.navigation)
            selectors += [(key, astuple(selector)) for key, selector in others if selector]
            contrasts = [(contrast.name, contrast.expression) for contrast in task.contrasts]
            purpose = task.language, task.function, sorted(task.functions.items())
            return digest_of_values(task.name, purpose, timing, selectors, contrasts)

        return {task.label: digest(task) for task in self.tasks}


def _is_pair(value: object) -> bool:
    return isinstance(value, list) and len(value) == 2


def _blocks(section: Section) -> tuple[Events, float]:
    """The events of a task's repeated blocks, but for rest; and when the last block ends."""
    blocks = section.values["blocks"]
    repeat = section.values.get("repeat")
    if not (isinstance(blocks, list) and blocks and all(map(_is_pair, blocks))):
        raise section.error(
            f"blocks is not a list of names with seconds; write it {_BLOCKS_EXAMPLE}."
        )
    # As a table of their own, the names are checked as any other texts are.
    of_names = Section(section.path, section.name, {"a block": [name for name, _ in blocks]})
    names = of_names.texts("a block")
    lengths = [section.seconds(length, f"the length of {name}", 0.1) for name, length in blocks]
    if len({label(name).lower() for name in names}) < len(set(names)):
        raise section.error("two blocks' names differ only in their spelling; write them alike.")
    if type(repeat) is not int or not 0 < repeat * sum(lengths) <= _LONGEST_PARADIGM_SECONDS:
        shown = "missing" if repeat is None else repr(repeat)
        raise section.error(
            f"repeat is {shown}; write how often the blocks are done, {_BLOCKS_EXAMPLE}."
        )
    elapsed = section.seconds(section.values.get("start", 0), "start", -LONGEST_BLOCK_SECONDS)
    events = Events([], [], [], [], [])
    for name, length in [*zip(names, lengths, strict=True)] * repeat:
        if not is_baseline(name):
            events.onsets.append(round(elapsed, 6))
            events.durations.append(length)
            events.conditions.append(name)
            events.amplitudes.append(1.0)
        elapsed += length
    return events, elapsed


def _timing(section: Section, column: str | None) -> tuple[Events, float]:
    """A task's events, from its file or its blocks, and the seconds that it lasts."""
    given = section.values.keys() & {"events", "blocks", "repeat", "start"}
    if "blocks" in given and "events" not in given:
        return _blocks(section)
    if given != {"events"}:
        fault = f"events cannot go with {min(given - {'events'})}" if "events" in given else ""
        raise section.error(
            f"{fault or 'the timing is missing, and is never guessed'}; name a file with events = "
            f'"FILE.tsv", or else list blocks, {_BLOCKS_EXAMPLE}.'
        )
    file = section.path.parent / str(section.text("events")).replace("\\", "/")
    if not file.is_file():
        raise MissingInputError.at(file, f"no such file, though [{section.name}] names it; add it.")
    events = read_events(file, column)
    ends = list(map(math.fsum, zip(events.onsets, events.durations, strict=True)))
    if max(ends) > _LONGEST_PARADIGM_SECONDS:
        raise DataError.at(file, f"its events end at {max(ends):g}; give them in seconds.")
    return events, max(ends)


def _contrasts(section: Section, conditions: set[str]) -> list[Contrast]:
    """A task's contrasts, each of which must be of its ``conditions``."""
    try:
        contrasts = list(map(Contrast.parse, section.texts("contrasts")))
        used = [
            weights_of(contrast.expression, conditions) if contrast.expression else [contrast.name]
            for contrast in contrasts
        ]
    except DualresError as error:
        raise error if error.file else section.error(str(error).removeprefix("--")) from None
    for contrast, names in zip(contrasts, used, strict=True):
        alike = str.__eq__ if contrast.expression else same_name
        for name in names:
            if any(alike(name, condition) for condition in conditions):
                continue
            raise section.error(
                f"the contrast {name!r} is not among the conditions "
                f"({', '.join(sorted(conditions))}); name one, or write NAME=EXPRESSION of them."
            )
    if len({label(contrast.name).lower() for contrast in contrasts}) < len(contrasts):
        raise section.error("two contrasts have the same name; name them apart.")
    if "contrasts" in section.values and not contrasts:
        raise section.error("contrasts is empty; list some, or leave the line out.")
    return contrasts


def _checked_function(section: Section, function: str, defined: Collection[str] = ()) -> str:
    """``function``, if `function_of` takes it. The error lists those that the site ``defined``."""
    try:
        function_of(function)
    except ParameterError as error:
        hint = f" [functions] has {', '.join(defined)}." if defined else ""
        raise section.error(f"t{str(error)[1:]}{hint}") from None
    return function


def _site_functions(section: Section) -> dict[str, str]:
    """By its name, each function that the site defines, as `function_of` takes it."""
    for name in section.values:
        if ":" in name or not name.strip() or not name.isprintable():
            raise section.error(f"{name!r} cannot name a function; use words without a colon.")
        if not section.texts(name):
            raise section.error(f'{name} is empty; list gyri, such as ["fusiform gyrus"].')
    return {
        name: _checked_function(section, f"{name}:{'+'.join(section.texts(name))}")
        for name in section.values
    }


def _functions(
    section: Section, contrasts: Collection[str], defined: Mapping[str, str]
) -> tuple[str | None, dict[str, str]]:
    """The function of a whole task, or those of its ``contrasts``."""

    def read(table: Section, key: str) -> str:
        name = str(table.text(key))
        matches = (text for site_name, text in defined.items() if same_name(site_name, name))
        return next(matches, None) or _checked_function(table, name, defined)

    if not isinstance(section.values.get("function"), dict):
        return (read(section, "function") if "function" in section.values else None), {}
    table = section.part("function")
    for name in table.values:
        if not any(same_name(name, contrast) for contrast in contrasts):
            raise table.error(f"{name!r} is no contrast; use {', '.join(sorted(contrasts))}.")
    return None, {name: read(table, name) for name in table.values}


def _task(key: str, section: Section, column: str | None, defined: Mapping[str, str]) -> Task:
    """The task of the table [tasks.``key``]. ``defined`` are the site's own functions."""
    section.require_only(_TASK_KEYS)
    series = selector_in(section)
    events, lasts = _timing(section, column)
    if all(map(is_baseline, events.conditions)):
        raise section.error("there is nothing but rest; name what the patient does.")
    language = section.flag("language")
    if not any(map(str.isalnum, key)):
        raise section.error("the task has no name; write one such as [tasks.hands].")
    task_label = label(unicodedata.normalize("NFC", key.replace("-", " ")))
    name = section.text("name") or (None if key.isascii() else unicodedata.normalize("NFC", key))
    contrasts = _contrasts(section, set(events.conditions))
    conditions = {name for name in events.conditions if not is_baseline(name)}
    fitted = {contrast.name for contrast in contrasts} or conditions
    function, functions = _functions(section, fitted, defined)
    return Task(task_label, name, series, events, lasts, contrasts, language, function, functions)


def read_protocol(path: Path, condition_column: str | None = None) -> Protocol:
    """Read and check a protocol with its events, before any scan is looked at."""
    try:
        top_level = Section(path, "", tomllib.loads(read_text(path)))
    except tomllib.TOMLDecodeError as error:
        raise DataError.at(
            path, f"not valid TOML ({error}); correct it, and put words in straight quotes."
        ) from None
    top_level.require_only(("tasks", "anatomy", "functions", "series", "send"))
    task_tables = top_level.part("tasks")
    anatomy = top_level.part("anatomy")
    defined = _site_functions(top_level.part("functions"))
    tasks = [
        _task(key, task_tables.part(key), condition_column, defined) for key in task_tables.values
    ]
    if not tasks:
        raise top_level.error("it has no task; start each with a line such as [tasks.hands].")
    if len({task.label.lower() for task in tasks}) < len(tasks):
        raise top_level.error("two tasks' names differ only in case or signs; name them apart.")
    anatomy.require_only(("series", *_ROLE_KEYS, "navigation"))
    keys = anatomy.values.keys() or (["series"] if "anatomy" in top_level.values else [])
    selectors = {key: selector_in(anatomy, key) for key in keys}
    roles = {role: selectors[key] for key, role in _ROLE_KEYS.items() if key in selectors}
    series = top_level.part("series")
    sending = top_level.part("send")
    sending.require_only(("require_approval",))
    return Protocol(
        path,
        tasks,
        anatomy=selectors.get("series"),
        roles=roles,
        navigation=selectors.get("navigation"),
        ignore=selector_in(series, "ignore") if "ignore" in series.values else None,
        overrides=read_overrides(series),
        requires_approval=bool(sending.flag("require_approval")),
    )
