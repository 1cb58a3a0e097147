"""The stages in order, without a workflow engine: ``dualres fit``, ``threshold`` and ``export``."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

from .datasets.layout.names import OUTPUTS, Names, find_fit
from .errors import OutputError, ParameterError
from .files import PathLike, require_writable, scratch
from .model.checks.holdout import HeldOutError
from .notices import Notice
from .options.commands import ConclusionOptions, FitOptions
from .options.stages import RuleOptions
from .records.context import Context
from .records.findings import Provenance, Summary
from .records.inputs import Covariance, Prepared
from .records.results import Result
from .records.store import load
from .resources import usable_cpus, workers_for
from .steps.compare import compare_methods
from .steps.covariance import estimate_covariance
from .steps.findings import derive_findings
from .steps.locate import locate_anatomy
from .steps.prepare import Source, prepare_images
from .steps.publish import DECIDED, publish_fit
from .steps.sample import sample_posterior
from .steps.site import Surroundings
from .steps.threshold import threshold_fit
from .steps.weights import build_weights, require_room, resolve_radius
from .workers import Progress, no_progress

if TYPE_CHECKING:
    from .steps.export import Export


def _conclude(
    files: dict[str, Path],
    work: Path,
    names: Names,
    options: ConclusionOptions,
    comparison: list[HeldOutError] | None,
    threads: int | None,
    title: str | None,
) -> dict[str, Path]:
    """From a fit and its context to the decision, the tables and the report."""
    fit, context = files["fit"], files["context"]
    new = threshold_fit(fit, work, options)
    decided = new["decision"], new["rule"]
    new |= derive_findings(
        fit, context, *decided, work, options, comparison=comparison, threads=threads
    )
    if options.report:
        from .steps.report import write_report

        new |= write_report(
            fit,
            context,
            new["findings"],
            work,
            title=names.prefix.name,
            whole_page=names.model is None,
            task=title,
            stored_as=names.path("fit"),
        )
    return {**new, "context": context}


def run_fit(
    sources: Sequence[Source],
    prefix: Path,
    options: FitOptions,
    *,
    omask: PathLike | None = None,
    anat: PathLike | None = None,
    space: str | None = None,
    title: str | None = None,
    notices: Sequence[Notice] = (),
    threads: int | None = None,
    mem_gb: float | None = None,
    progress: Progress = no_progress,
    warn: Callable[[Sequence[Notice]], None] = lambda notices: None,
) -> Path:
    """Fit, publish under ``prefix``, and return the summary's path.

    ``warn`` gets the warnings about the inputs before the slow stages.
    """
    names = Names(prefix)
    place = Surroundings(
        anat=anat or sources[0].target, reference=sources[0].reference, space=space
    )
    place = place.updated(vars(options))
    given = [
        path for s in sources for path in (s.path, s.mask, s.transform, s.reference, s.noise_map)
    ]
    inputs = [Path(path) for path in (*given, omask, *place.files) if path]
    outputs = {names.path(output).resolve() for output in OUTPUTS}
    if clash := outputs & {path.resolve() for path in inputs}:
        raise OutputError(f"{min(clash)}: an output would replace this input; change --output.")
    require_writable(prefix.parent)
    with scratch() as work:
        data = prepare_images(
            sources, work / "data.npz", options, omask=omask, notices=notices, threads=threads
        )
        with workers_for(threads) as workers:
            context, covariance = workers.both(
                lambda: locate_anatomy(data, work / "context.npz", place),
                lambda: estimate_covariance(data, work / "kernel.json", options.for_covariance()),
            )
        _check_ahead(data, covariance, options, usable_cpus(threads), mem_gb)
        warn([*load(covariance, Covariance).notices, *load(context, Context).notices])
        weights = work / "weights.npz"
        build_weights(
            data, covariance, weights, options, threads=threads, mem_gb=mem_gb, progress=progress
        )
        stages = data, covariance, weights
        files = sample_posterior(
            *stages, work, options, threads=threads, mem_gb=mem_gb, progress=progress
        )
        files["context"] = context
        comparison = compare_methods(*stages, options, threads=threads) if options.compare else None
        files |= _conclude(files, work, names, options, comparison, threads, title)
        origin = Provenance([str(path.absolute()) for path in inputs], title=title)
        return publish_fit(files, names, origin)


def _check_ahead(
    data_file: Path, covariance_file: Path, options: FitOptions, threads: int, mem_gb: float | None
) -> None:
    """Refuse now what would otherwise fail after the slow stages."""
    data, kernel = load(data_file, Prepared), load(covariance_file, Covariance).function
    radius = resolve_radius(data, kernel, options.neighborhood)
    require_room(data, kernel, radius, options.method_or("adaptive"), options, threads, mem_gb)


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
    with scratch() as work:
        files = {key: stored.path(key) for key in ("fit", "context")}
        if Surroundings.among(changes):
            files["context"] = locate_anatomy(
                files["fit"], work / "context.npz", place, earlier=files["context"]
            )
        origin = _amended(
            old.provenance or Provenance([]), place, load(stored.path("context"), Context)
        )
        origin = replace(origin, title=title or origin.title)
        new = _conclude(files, work, names, options, old.comparison, None, origin.title)
        if names != stored:
            kept = [key for key in OUTPUTS if key not in DECIDED and stored.path(key).exists()]
            new |= {key: stored.path(key) for key in kept}
        summary = publish_fit(new, names, origin)
    if names.model:
        from .steps.overview import write_group_report, write_subject_report

        write_subject_report(names.subject_folder)
        if (names.subject_folder.parent / "group.tsv").exists():
            write_group_report(names.subject_folder.parent, [])
    return summary


def run_export(
    prefixes: Sequence[Path], source: Path, output: Path, check_placement: bool
) -> "Export":
    """Export stored fits on the DICOM series in ``source``."""
    from .steps.export import export_dicom  # pydicom is slow to import.

    readers = [partial(exportable, prefixes, k) for k in range(len(prefixes))]
    return export_dicom(readers, source, output, check_placement=check_placement)


def exportable(prefixes: Sequence[Path], k: int) -> Result:
    """The k-th of the stored fits that are to be exported."""
    from .steps.overview import current_result

    names = find_fit(prefixes[k])
    if names.path("fit").resolve() in (find_fit(p).path("fit").resolve() for p in prefixes[:k]):
        raise ParameterError(f"{prefixes[k]}: this fit is named twice; name each once.")
    return current_result(names, k)
