"""What a protocol's [series.N] tables say of single series, against what their headers seem to."""

from dataclasses import dataclass, fields

from .clocks import COUNTERS, RTIA_TIMER
from .sections import Section

RUN = "run"
FIELD_MAP = "field map"
_ORDERS = (*COUNTERS, "AcquisitionTime", "TriggerTime", RTIA_TIMER, "InstanceNumber")


@dataclass(frozen=True)
class Overrule:
    """One such table, whose keys are these fields (docs/clinic/scanner.md)."""

    use_as: str | None = None
    order_by: str | None = None
    repetition_time: float | None = None
    accept_gaps: bool = False
    apart: bool = False


def _one_of(section: Section, key: str, allowed: tuple[str, ...]) -> str | None:
    value = section.text(key)
    if value is not None and value not in allowed:
        choices = ", ".join(f'"{each}"' for each in allowed)
        raise section.error(f"{key} is {value!r}; write one of {choices}.")
    return value


def _overrule(section: Section) -> Overrule:
    section.require_only([each.name for each in fields(Overrule)])
    seconds = section.values.get("repetition_time")
    return Overrule(
        use_as=_one_of(section, "use_as", (RUN, FIELD_MAP)),
        order_by=_one_of(section, "order_by", _ORDERS),
        repetition_time=None
        if seconds is None
        else section.seconds(seconds, "repetition_time", 0.1),
        accept_gaps=bool(section.flag("accept_gaps")),
        apart=bool(section.flag("apart")),
    )


def read_overrules(section: Section) -> dict[int, Overrule]:
    """By each series' number."""
    numbers = [key for key in section.values if key != "ignore"]
    for key in numbers:
        if not (key.isascii() and key.isdecimal()):
            raise section.error(
                f"{key!r} is not known; write ignore, or start a table such as [series.12]."
            )
    return {int(key): _overrule(section.part(key)) for key in numbers}
