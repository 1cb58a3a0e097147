"""``dualres fit``, ``threshold`` and ``export``: the stages without a workflow engine."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from .datasets.layout.names import OUTPUTS, Names, find_fit
from .errors import OutputError, ParameterError
from .files import require_writable, scratch
from .images.apply_transforms import Source
from .options.commands import ConclusionOptions, FitOptions
from .options.stages import RuleOptions
from .records.context import Context
from .records.findings import Provenance, Summary
from .records.inputs import Prepared
from .records.results import Result
from .records.store import load
from .stages import LABEL, STAGES, Warn, run_stages, stages_for
from .steps.overview import current_result, write_group_report, write_subject_report
from .steps.publish import DECIDED, publish_fit
from .steps.site import Surroundings


def _page_of(names: Names, task: str | None) -> dict[str, object]:
    """What the report is told of the fit that it will be published with."""
    page = {"title": names.prefix.name, "whole_page": names.model is None}
    return {**page, "task": task, "stored_as": names.path("fit")}


def run_fit(
    sources: Sequence[Source],
    prefix: Path,
    options: FitOptions,
    *,
    title: str | None = None,
    warn: Warn = lambda notices: None,
    **inputs: Any,
) -> Path:
    """Fit, publish under ``prefix``, and return the summary's path.

    ``inputs`` are more of the steps' parameters, such as ``anat``, ``omask`` and ``threads``.
    ``warn`` gets each stage's warnings as soon as it has them.
    """
    names, first = Names(prefix), sources[0]
    values = {"threads": None, **options.for_stages(), **inputs, **_page_of(names, title)}
    values |= {"sources": sources, "anat": inputs.get("anat") or first.target}
    values |= {"reference": first.reference}
    values |= {"label": Surroundings.of(values).can_be_named}
    given = [
        path for s in sources for path in (s.path, s.mask, s.transform, s.reference, s.noise_map)
    ]
    given += [inputs.get("omask"), *Surroundings.of(values).files]
    files = [Path(path) for path in given if path]
    outputs = {names.path(output).resolve() for output in OUTPUTS}
    if clash := outputs & {path.resolve() for path in files}:
        raise OutputError.at(min(clash), "an output would replace this input; change --output.")
    require_writable(prefix.parent)
    with scratch() as work:
        results = run_stages(stages_for(values), values, {}, work, warn)
        origin = Provenance([str(path.absolute()) for path in files], title=title)
        return publish_fit(results, names, origin, results.get("anatomy_files", []))


def _amended(old: Provenance, place: Surroundings, before: Context) -> Provenance:
    """The provenance with the files that a new threshold brought in, less the masks it dropped."""
    masks = [
        (place.lesion_mask, before.lesion),
        (place.laterality_mask, before.region),
        (place.parcellation, before.parcellation),
    ]
    dropped = [mask.file for given, mask in masks if given and mask]
    kept = [each for each in old.sources if unquote(each).rpartition("/")[2] not in dropped]
    sources = list(dict.fromkeys([*kept, *(path.as_uri() for path in place.files)]))
    anatomy = Path(place.anat).as_uri() if place.anat else old.anatomy
    return replace(old, sources=sources, anatomy=anatomy)


def run_threshold(
    prefix: Path,
    changes: Mapping[str, object],
    output: Path | None = None,
    title: str | None = None,
) -> Path:
    """Decide again from a stored fit, and return the summary's path.

    ``changes`` has options and surroundings by name. What it does not name stays as it was.
    """
    stored = find_fit(prefix)
    names = Names(output) if output else stored
    old = load(stored.path("summary"), Summary)
    new_penalties = RuleOptions.among(changes).keys() & {"k1", "k2", "t"}
    rule = replace(old.rule, discoveries=None) if new_penalties else old.rule
    options = ConclusionOptions(**vars(rule), effect=old.effect, lesion_margin=old.lesion_margin)
    options, place = options.updated(changes), Surroundings.of(changes)
    require_writable(names.prefix.parent)
    files = {key: stored.path(key) for key in ("fit", "context")}
    before = load(files["context"], Context)
    origin = _amended(old.provenance or Provenance([]), place, before)
    origin = replace(origin, title=title or origin.title)
    values = vars(options) | vars(place) | _page_of(names, origin.title) | {"threads": None}
    stages = stages_for(values, start="threshold")
    if Surroundings.among(changes):
        stages = [*(stage for stage in STAGES if stage.name == "locate"), *stages]
    if replace(place, space=before.space).can_be_named:
        stages, values["xform"] = [LABEL, *stages], load(files["fit"], Prepared).header.xform
    earlier = {**files, "data": files["fit"], "comparison": old.comparison}
    with scratch() as work:
        results = run_stages(stages, values, earlier, work, lambda notices: None)
        del results["fit"]
        if names != stored:
            kept = [key for key in OUTPUTS if key not in DECIDED and stored.path(key).exists()]
            results = {key: stored.path(key) for key in kept} | results
        # In the app's output the anatomy's files are shared with other fits, and so they stay.
        anew = not names.model and (place.anat or not place.names)
        summary = publish_fit(
            results, names, origin, results.get("anatomy_files", []) if anew else None
        )
    if names.model:
        write_subject_report(names.subject_folder)
        if (names.subject_folder.parent / "group.tsv").exists():
            write_group_report(names.subject_folder.parent, [])
    return summary


def exportable(prefixes: Sequence[Path], k: int) -> Result:
    """The k-th of the stored fits that are to be exported."""
    names = find_fit(prefixes[k])
    if names.path("fit").resolve() in (find_fit(p).path("fit").resolve() for p in prefixes[:k]):
        raise ParameterError.at(prefixes[k], "this fit is named twice; name each once.")
    return current_result(names, k)
