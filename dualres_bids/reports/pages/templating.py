"""The template engine."""

from collections.abc import Sequence
from functools import cache

import jinja2

from ...notices import HEADINGS
from ...version import full_version
from ..findings.briefing import RESEARCH


def _number(value: float | None, digits: int = 2) -> str:
    return "n/a" if value is None else f"{value:,.{digits}f}".replace("-", "−")


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dualres_bids.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["n"] = _number
    environment.globals |= {"headings": HEADINGS, "research": RESEARCH}
    return environment


def render(template: str, **values: object) -> str:
    """Fill a template. All values are escaped."""
    return _environment().get_template(template).render(version=full_version(), **values)


def render_status(lines: Sequence[tuple[str, bool]]) -> str:
    """What is current, for the top of a page. Each line comes with whether it tells of a fault."""
    return render("standing.html", lines=lines)
