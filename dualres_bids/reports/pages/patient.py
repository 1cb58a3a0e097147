"""The patient's page: the opening screen, the viewer of all tasks, and each fit's checks."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...records.results import Result
from ...resources import workers_for
from ..anatomy import surfaces
from ..anatomy.scene import scenes_of
from ..findings import areas, briefing, language
from ..findings.paragraph import findings_paragraph
from .links import anchor_of, links_of
from .packed_volumes import Volumes
from .templating import render
from .viewer import viewer_data

#: A section of an earlier release has the data of a viewer of its own. Our CSS hides the rest.
_EARLIER_VIEWER = re.compile(r'<script type="application/json">.*?</script>', re.DOTALL)


@dataclass(frozen=True)
class Live:
    """What only the page of a review has. None of it is stored.

    Attributes:
        patient: The words that identify the patient.
        seen: The digests of all that the page shows. They come back with each decision.
        undoable: The last step in words, if it can be undone.
        is_approved: Whether the maps are approved as they are.
        findings: The findings, if a person has edited them.
        findings_maps: The digest of the maps for which those were written.
        has: The digests of the volumes that the browser has already.
    """

    patient: str
    seen: Mapping[str, object]
    undoable: str
    is_approved: bool
    findings: str | None
    findings_maps: str
    has: Collection[str] = ()


def render_patient(
    title: str,
    results: Sequence[Result],
    sections: Mapping[int, tuple[str, str]],
    folder: Path | None,
    remarks: briefing.Remarks,
    *,
    shown: str = "",
    live: Live | None = None,
) -> str:
    """The page, as it will lie in ``folder``. ``sections`` has titles and HTML by a fit's place.

    ``shown`` is the code by which `dualres approve` knows just this page.
    """
    threads = None if live else 1  # In a review a reader is waiting, and no fit needs the cores.
    brief = briefing.brief(results)
    scenes = scenes_of(results)
    volumes = Volumes(live.has if live else ())
    with workers_for(threads) as workers:
        views = workers.later(lambda: list(map(surfaces.surfaces_of, scenes)))
        viewers = [viewer_data(scene, volumes, folder) for scene in scenes]
        surfaces_by_scene = views()
    return render(
        "patient.html",
        title=title,
        brief=brief,
        rows=list(zip(brief.rows, results, strict=True)),
        draft="\n".join(findings_paragraph(results, brief, remarks)),
        about_names=areas.about_names(results),
        language=language,
        agreements=language.agreements(results),
        surface_legend=surfaces.LEGEND,
        surfaces=surfaces_by_scene,
        words=briefing,
        areas=areas,
        links=links_of(results),
        anchor_of=anchor_of,
        viewers=viewers,
        volumes=volumes.packed,
        sections={
            place: (name, _EARLIER_VIEWER.sub("", html)) for place, (name, html) in sections.items()
        },
        remarks=remarks,
        shown=shown,
        live=live,
    )
