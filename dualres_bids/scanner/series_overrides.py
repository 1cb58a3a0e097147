"""What a protocol's [series.N] tables say of single series, against what their headers seem to."""

from dataclasses import dataclass, fields

from .clocks import COUNTERS, RTIA_TIMER
from .sections import Section

#: The value of ``use_as`` that makes a series a run.
RUN = "run"
#: The value of ``use_as`` that makes a series a field map.
FIELD_MAP = "field map"
#: The attributes that ``order_by`` may name.
_ORDER_ATTRIBUTES = (*COUNTERS, "AcquisitionTime", "TriggerTime", RTIA_TIMER, "InstanceNumber")


@dataclass(frozen=True)
class SeriesOverride:
    """One [series.N] table, whose keys are these fields (docs/reference/protocol.md)."""

    use_as: str | None = None
    order_by: str | None = None
    repetition_time: float | None = None
    accept_gaps: bool = False
    apart: bool = False


def _one_of(section: Section, key: str, allowed: tuple[str, ...]) -> str | None:
    """A key's text, which must be one of the ``allowed``; or ``None`` if it is not given."""
    value = section.text(key)
    if value is not None and value not in allowed:
        choices = ", ".join(f'"{choice}"' for choice in allowed)
        raise section.error(f"{key} is {value!r}; write one of {choices}.")
    return value


def _override(section: Section) -> SeriesOverride:
    section.require_only([field.name for field in fields(SeriesOverride)])
    seconds = section.values.get("repetition_time")
    use_as = _one_of(section, "use_as", (RUN, FIELD_MAP))
    order_by = _one_of(section, "order_by", _ORDER_ATTRIBUTES)
    repetition_time = None if seconds is None else section.seconds(seconds, "repetition_time", 0.1)
    return SeriesOverride(
        use_as=use_as,
        order_by=order_by,
        repetition_time=repetition_time,
        accept_gaps=bool(section.flag("accept_gaps")),
        apart=bool(section.flag("apart")),
    )


def read_overrides(section: Section) -> dict[int, SeriesOverride]:
    """The [series.N] tables of the section [series], by their numbers."""
    numbers = [key for key in section.values if key != "ignore"]
    for key in numbers:
        if not (key.isascii() and key.isdecimal()):
            raise section.error(
                f"{key!r} is not known; write ignore, or start a table such as [series.12]."
            )
    return {int(key): _override(section.part(key)) for key in numbers}
