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
from .stages import LABEL, LOCATE, Stage, Warn, run_stages, stages_for
from .steps import Results
from .steps.anatomy.fit_space import Surroundings
from .steps.findings.publish import possible_anatomy_files, under_prefix


def _report_inputs(paths: FitPaths, task: str | None, whole_page: bool = True) -> dict[str, object]:
    """The parameters of `write_report` for a fit that will be published at ``paths``."""
    return {
        "title": paths.prefix.name,
        "whole_page": whole_page,
        "task": task,
        "stored_as": paths.path("fit"),
    }


def publish_under_prefix(results: Results, paths: FitPaths, provenance: Provenance) -> Path:
    """Put a fit's files in place, all or none, and return the summary, which appears last.

    Earlier files that the ``results`` lack are removed. Those of the posterior stay unless there is
    a new ``fit``, and those of the anatomy unless there is a list of ``anatomy_files``.
    """
    renewed = [output for output in OUTPUTS if "fit" in results or output not in OF_POSTERIOR]
    stale = [paths.path(output) for output in renewed]
    if "anatomy_files" in results:
        stale += possible_anatomy_files(paths, "")
    publish(under_prefix(results, paths, provenance), paths.path("summary"), stale)
    return paths.path("summary")


def _require_no_overwrite(paths: FitPaths, input_files: Sequence[Path]) -> None:
    outputs = {paths.path(output).resolve() for output in OUTPUTS}
    if clashes := outputs & {path.resolve() for path in input_files}:
        raise OutputError.at(min(clashes), "an output would replace this input; change --output.")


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
    paths = FitPaths(prefix)
    first = sources[0]
    values = {"threads": None, **options.for_stages(), **inputs, **_report_inputs(paths, title)}
    values["sources"] = sources
    values["anat"] = inputs.get("anat") or first.target
    values["reference"] = first.reference
    surroundings = Surroundings.of(values)
    values["label"] = surroundings.can_be_named
    other_anat = inputs.get("other_anat") or ()
    if other_anat and not values["anat"]:
        raise ParameterError("--other-anat is registered to --anat; give that too.")
    given = [
        path
        for source in sources
        for path in (source.path, source.mask, source.transform, source.reference, source.noise_map)
    ]
    given += [inputs.get("omask"), *other_anat, *surroundings.files]
    input_files = [Path(path) for path in given if path]
    _require_no_overwrite(paths, input_files)
    require_writable(prefix.parent)
    with scratch() as work:
        results = run_stages(stages_for(values), values, {}, work, warn)
        provenance = Provenance([str(path.absolute()) for path in input_files], title=title)
        return publish_under_prefix({"anatomy_files": []} | results, paths, provenance)


def _amended(old: Provenance, given: Surroundings, context: Context) -> Provenance:
    """The provenance with the newly ``given`` files, less the stored masks that they replace."""
    masks = [
        (given.lesion_mask, context.lesion),
        (given.laterality_mask, context.region),
        (given.parcellation, context.parcellation),
    ]
    replaced = [stored.file for new, stored in masks if new and stored]
    kept = [uri for uri in old.sources if unquote(uri).rpartition("/")[2] not in replaced]
    sources = list(dict.fromkeys([*kept, *(path.as_uri() for path in given.files)]))
    anatomy = Path(given.anat).as_uri() if given.anat and not given.same_anat else old.anatomy
    return replace(old, sources=sources, anatomy=anatomy)


def _needs_labels(given: Surroundings, context: Context) -> bool:
    """Whether to label the anatomy: it is a new one, or the fit has names or had them withheld."""
    were_withheld = any(notice.code is Code.NAMES_WITHHELD for notice in context.notices)
    if given.same_anat and not (context.cortex or were_withheld):
        return False
    return replace(given, space=context.space).can_be_named


@dataclass(frozen=True)
class Conclusion:
    """How a stored fit is to be decided again: by which ``options``, and with which ``edits``.

    ``surroundings`` has any new anatomy or masks. Whatever it does not name stays as it was. The
    ``notices`` join the fit's warnings for good.
    """

    options: ConclusionOptions
    surroundings: Surroundings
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

    def _labelled(self, given: Surroundings, values: Results, earlier: Results) -> Results:
        """The results of labelling the anatomy, with the ``given`` lesion or else the fit's."""
        xform = load(earlier["fit"], Prepared).header.xform
        lesion_source = given.lesion_mask or earlier["context"]
        key = given.anat, lesion_source, xform
        if key not in self._labels:
            results = self._run([LABEL], values | {"xform": xform}, earlier)
            self._labels[key] = {name: results[name] for name in ("labelled", "anatomy_files")}
        return self._labels[key]

    def conclude(
        self, stored: FitPaths, conclusion: Conclusion, paths: FitPaths, whole_page: bool
    ) -> tuple[Results, Provenance]:
        """Run the stages from the threshold on, for a fit that is ``stored`` at these paths.

        Returns the results and their provenance, to be published at ``paths``. If the conclusion
        has new surroundings, the fit is first located among them.
        """
        summary = load(stored.path("summary"), Summary)
        given = conclusion.surroundings
        earlier: Results = {key: stored.path(key) for key in ("fit", "context")}
        context = load(earlier["context"], Context)
        if conclusion.notices:
            warned = replace(context, notices=[*conclusion.notices, *context.notices])
            earlier["context"] = save(self.work / "warned.npz", warned)
        earlier |= {"data": earlier["fit"], "comparison": summary.comparison}
        provenance = _amended(summary.provenance or Provenance([]), given, context)
        values = vars(conclusion.options) | vars(given) | {"edits": conclusion.edits}
        values |= _report_inputs(paths, conclusion.title, whole_page)
        values |= {"threads": None, "earlier_report": stored.path("report")}

        if _needs_labels(given, context):
            earlier |= self._labelled(given, values, earlier)
        stages = stages_for(values, start="threshold")
        if given != Surroundings():
            stages = [LOCATE, *stages]
        results = self._run(stages, values, earlier)
        del results["fit"]  # The posterior's files stay as they are.
        return results, replace(provenance, title=conclusion.title)
