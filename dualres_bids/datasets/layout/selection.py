"""Which of a dataset's files the user asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from ...errors import DataError
from ...files import PathLike
from ...options.stages import FirstLevelOptions
from ...text import read_json
from ..design.contrasts import Contrast, same_name
from .index import ENTITIES, Entry

#: For each kind of file, the labels that each entity may have. ``None`` stands for its absence.
Filters = Mapping[str, Mapping[str, list[str | None]]]

#: The kinds of file that a filter can select.
_USED_FILTERS = ("bold", "statmap", "t1w", "t2w", "flair", "roi", "fmap")
#: These kinds have files of several suffixes.
_BY_SUFFIX = ("t1w", "fmap")
#: fMRIPrep's filters of these may have entities that we do not read.
_LENIENT = ("fmap", "t2w", "flair")
#: A file written for fMRIPrep may hold these as well.
_IGNORED_FILTERS = ("sbref", "asl", "dwi", "pet", "mask")


def _label(key: str, value: object, path: PathLike) -> str | None:
    """A filter's ``value`` for the entity ``key``, as the index has such labels."""
    if value is None or value == "*":
        return value
    text = str(value).removeprefix(f"{key}-")
    if type(value) not in (str, int) or not text.replace("+", "").replace(".", "").isalnum():
        raise DataError.at(path, f'{value!r} is no value for {key}; use a label, null or "*".')
    return str(int(text)) if key == "run" and text.isdigit() else text


def read_filters(path: PathLike) -> Filters:
    """Read a filter file in fMRIPrep's format."""
    filters = {}
    for kind, query in read_json(path).items():
        if kind.lower() not in _USED_FILTERS + _IGNORED_FILTERS or not isinstance(query, dict):
            raise DataError.at(
                path,
                f"{kind!r} is not a filter; write one such as "
                f'{{"bold": {{"reconstruction": null}}}} for any of {", ".join(_USED_FILTERS)}.',
            )
        if kind.lower() in _IGNORED_FILTERS:
            continue
        rules = {}
        for name, wanted in query.items():
            key = ENTITIES.get(name) or str(name)
            is_known = key in ENTITIES.values() or (key == "suffix" and kind.lower() in _BY_SUFFIX)
            if not is_known:
                if name in ("datatype", "suffix", "extension") or kind.lower() in _LENIENT:
                    continue
                raise DataError.at(path, f"{name!r} is no entity; use {', '.join(ENTITIES)}.")
            values = wanted if isinstance(wanted, list) else [wanted]
            rules[key] = [_label(key, value, path) for value in values]
        filters[kind.lower()] = rules
    return filters


@dataclass(frozen=True)
class Selection:
    """The options that narrow a search. Empty ones admit everything.

    ``model`` decides which contrasts can be estimated in a BOLD run. Without ``field_maps``, raw
    runs get none. ``by_task`` has the contrasts of all tasks of a protocol, and ``anatomy`` the
    name of the image that an import chose.
    """

    sessions: Sequence[str] = ()
    tasks: Sequence[str] = ()
    contrasts: Sequence[Contrast] = ()
    space: str | None = None
    filters: Filters = field(default_factory=dict)
    model: FirstLevelOptions = field(default_factory=FirstLevelOptions)
    field_maps: bool = True
    by_task: Mapping[str, Sequence[Contrast]] = field(default_factory=dict)
    anatomy: str | None = None

    def for_task(self, task: str) -> "Selection":
        """The selection with that task's own contrasts, if it has any."""
        return replace(self, contrasts=self.by_task.get(task, self.contrasts))

    def passes(self, entry: Entry, kind: str) -> bool:
        """Whether a file passes the filter of its kind; maps fall back on the ``bold`` filter."""
        fallback = self.filters.get("bold", {}) if kind == "statmap" else {}
        rules = self.filters.get(kind, fallback)
        entities = {**entry.entities, "suffix": entry.suffix}
        return all(
            entities.get(key) in values or ("*" in values and key in entities)
            for key, values in rules.items()
        )

    def wants(self, contrast: str) -> bool:
        """Whether a contrast of this name is selected."""
        return not self.contrasts or any(
            same_name(contrast, wanted.name) for wanted in self.contrasts
        )

    def takes_in(self, entities: Mapping[str, str | None]) -> bool:
        """Whether a task and session are selected. Either may be unknown."""
        rules = {**self.filters.get("bold", {}), **self.filters.get("statmap", {})}
        return all(
            not values or "*" in values or entities.get(key) in (None, *values)
            for key, given in (("task", self.tasks), ("ses", self.sessions))
            for values in (given, rules.get(key))
        )

    def admits(self, entry: Entry) -> bool:
        """Whether a functional run is selected."""
        wanted = {"ses": self.sessions, "task": self.tasks}
        listed = all(not values or entry.get(key) in values for key, values in wanted.items())
        return listed and self.passes(entry, "bold" if entry.suffix == "bold" else "statmap")
