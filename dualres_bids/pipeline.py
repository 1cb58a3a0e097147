"""The stages without a workflow engine: a whole fit, or a stored one decided again."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from .clinical.edits import Edit
from .datasets.layout.paths import OF_POSTERIOR, OUTPUTS, FitPaths
from .errors import OutputError, ParameterError
from .files import publish, require_writable, scratch
from .images.apply_transforms import RunMap
from .notices import Code, Notice
from .options.commands import ConclusionOptions, FitOptions
from .records.context import Context
from .records.findings import Provenance, Summary
from .records.inputs import Prepared
from .records.store import load, save
from .stages import LABEL, STAGES, Stage, Warn, run_stages, stages_for
from .steps import Results
from .steps.anatomy.fit_space import Surroundings
from .steps.findings.publish import possible_anatomy_files, under_prefix


def _page_of(names: FitPaths, task: str | None, whole_page: bool = True) -> dict[str, object]:
    """What the report is told of the fit that it will be published with."""
    page = {"title": names.prefix.name, "whole_page": whole_page}
    return {**page, "task": task, "stored_as": names.path("fit")}


def publish_under_prefix(results: Results, names: FitPaths, provenance: Provenance) -> Path:
    """Put a fit's files in place, all or none, and return the summary, which appears last.

    Earlier files that the ``results`` lack are removed. Those of the posterior stay unless there is
    a new ``fit``, and those of the anatomy unless there is a list of ``anatomy_files``.
    """
    renewed = [output for output in OUTPUTS if "fit" in results or output not in OF_POSTERIOR]
    earlier = [names.path(output) for output in renewed]
    if "anatomy_files" in results:
        earlier += possible_anatomy_files(names, "")
    publish(under_prefix(results, names, provenance), names.path("summary"), earlier)
    return names.path("summary")


def run_fit(
    sources: Sequence[RunMap],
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
    names = FitPaths(prefix)
    first = sources[0]
    values = {"threads": None, **options.for_stages(), **inputs, **_page_of(names, title)}
    values |= {"sources": sources, "anat": inputs.get("anat") or first.target}
    values |= {"reference": first.reference}
    values |= {"label": Surroundings.of(values).can_be_named}
    given = [
        path for s in sources for path in (s.path, s.mask, s.transform, s.reference, s.noise_map)
    ]
    others = inputs.get("other_anat") or ()
    if others and not values["anat"]:
        raise ParameterError("--other-anat is registered to --anat; give that too.")
    given += [inputs.get("omask"), *others, *Surroundings.of(values).files]
    files = [Path(path) for path in given if path]
    outputs = {names.path(output).resolve() for output in OUTPUTS}
    if clash := outputs & {path.resolve() for path in files}:
        raise OutputError.at(min(clash), "an output would replace this input; change --output.")
    require_writable(prefix.parent)
    with scratch() as work:
        results = run_stages(stages_for(values), values, {}, work, warn)
        origin = Provenance([str(path.absolute()) for path in files], title=title)
        return publish_under_prefix({"anatomy_files": []} | results, names, origin)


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
    anatomy = Path(place.anat).as_uri() if place.anat and not place.same_anat else old.anatomy
    return replace(old, sources=sources, anatomy=anatomy)


@dataclass(frozen=True)
class Conclusion:
    """What a stored fit is to be given. Whatever ``place`` does not name stays as it was.

    The ``notices`` join the fit's warnings for good.
    """

    options: ConclusionOptions
    place: Surroundings
    title: str | None
    edits: Sequence[Edit] = ()
    notices: Sequence[Notice] = ()


@dataclass
class Concluder:
    """Decides stored fits again, in the folder ``work``. Fits on one anatomy share its labels."""

    work: Path
    _labels: dict[tuple[object, ...], Results] = field(default_factory=dict)

    def _run(self, stages: Sequence[Stage], values: Results, earlier: Results) -> Results:
        folder = self.work / str(len(list(self.work.iterdir())))
        folder.mkdir()
        return run_stages(stages, values, earlier, folder, lambda notices: None)

    def _labelled(self, place: Surroundings, values: Results, earlier: Results) -> Results:
        """The labels of the anatomy. Without a new lesion, they follow the fit's own."""
        xform = load(earlier["fit"], Prepared).header.xform
        key = place.anat, place.lesion_mask or earlier["context"], xform
        if key not in self._labels:
            made = self._run([LABEL], values | {"xform": xform}, earlier)
            self._labels[key] = {name: made[name] for name in ("labelled", "anatomy_files")}
        return self._labels[key]

    def conclude(
        self, stored: FitPaths, conclusion: Conclusion, names: FitPaths, whole_page: bool
    ) -> tuple[Results, Provenance]:
        """The results from the threshold on, to be published under ``names``."""
        old = load(stored.path("summary"), Summary)
        place = conclusion.place
        earlier: Results = {key: stored.path(key) for key in ("fit", "context")}
        before = load(earlier["context"], Context)
        if conclusion.notices:
            warned = replace(before, notices=[*conclusion.notices, *before.notices])
            earlier["context"] = save(self.work / "warned.npz", warned)
        earlier |= {"data": earlier["fit"], "comparison": old.comparison}
        origin = _amended(old.provenance or Provenance([]), place, before)
        values = vars(conclusion.options) | vars(place) | {"edits": conclusion.edits}
        values |= _page_of(names, conclusion.title, whole_page) | {"threads": None}
        values |= {"earlier_report": stored.path("report")}

        withheld = any(notice.code is Code.NAMES_WITHHELD for notice in before.notices)
        names_wanted = not place.same_anat or before.cortex or withheld
        if names_wanted and replace(place, space=before.space).can_be_named:
            earlier |= self._labelled(place, values, earlier)
        stages = stages_for(values, start="threshold")
        if place != Surroundings():
            stages = [*(stage for stage in STAGES if stage.name == "locate"), *stages]
        results = self._run(stages, values, earlier)
        del results["fit"]
        return results, replace(origin, title=conclusion.title)
