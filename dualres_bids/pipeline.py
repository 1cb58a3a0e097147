"""The stages in order, without a workflow engine: what ``dualres fit`` and ``threshold`` run."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .datasets.names import OUTPUTS, Names
from .errors import MissingInputError, OutputError
from .files import PathLike, require_writable, writing
from .resources import usable_cpus, workers_for
from .steps.archive import read_record
from .steps.covariance import estimate_covariance
from .steps.findings import EFFECT, LESION_MARGIN, check_findings_options, derive_findings
from .steps.locate import locate_anatomy
from .steps.options import Options
from .steps.prepare import Source, prepare_images
from .steps.publish import DECIDED, publish_fit
from .steps.sample import compare_methods, sample_posterior
from .steps.stored import kernel_from, load_data, load_fit, map_title
from .steps.threshold import threshold_decision
from .steps.weights import build_weights, require_room, resolve_radius
from .workers import Progress, no_progress

RULE = ("k1", "k2", "t", "discoveries")


@contextmanager
def scratch() -> Iterator[Path]:
    """A temporary folder."""
    with writing("The temporary folder (TMPDIR)"):
        folder = tempfile.TemporaryDirectory(prefix="dualres-")
    with folder as name:
        yield Path(name)


def _conclude(
    files: dict[str, Path],
    work: Path,
    names: Names,
    rule: Mapping[str, Any],
    report: bool,
    **findings: Any,
) -> dict[str, Path]:
    """From a fit and its context to the decision, the tables and the report."""
    new = threshold_decision(files["activation"], work, **rule)
    new |= derive_findings(
        files["fit"], files["context"], new["decision"], new["rule"], work, **findings
    )
    if report:
        from .steps.report import write_report

        new["report"] = write_report(
            files["fit"],
            files["context"],
            new["findings"],
            work / "report.html",
            title=names.prefix.name,
            whole_page=names.model is None,
        )
    return {**new, "context": files["context"]}


def run_fit(
    sources: Sequence[Source],
    prefix: Path,
    options: Options,
    *,
    omask: PathLike | None = None,
    notes: Sequence[str] = (),
    place: Mapping[str, Any] | None = None,
    effect: float = EFFECT,
    lesion_margin: float = LESION_MARGIN,
    compare: bool = False,
    report: bool = True,
    threads: int | None = None,
    mem_gb: float | None = None,
    progress: Progress = no_progress,
) -> Path:
    """Fit, and publish under ``prefix``. ``place`` holds the arguments of `locate_anatomy`."""
    names, place = Names(prefix), place or {}
    check_findings_options(effect, lesion_margin)
    given = [path for s in sources for path in (s.path, s.mask, s.transform, s.reference)]
    given += [omask, *(value for value in place.values() if isinstance(value, Path))]
    inputs = {Path(path).resolve() for path in given if path}
    if clash := inputs & {names.path(output).resolve() for output in OUTPUTS}:
        raise OutputError(f"{min(clash)}: an output would replace this input; change --output.")
    require_writable(prefix.parent)
    with scratch() as work:
        preparation = options.pick("xform", "align", "fill_holes")
        data = prepare_images(
            sources, work / "data.npz", omask=omask, notes=notes, threads=threads, **preparation
        )
        with workers_for(threads) as workers:
            context, covariance = workers.both(
                lambda: locate_anatomy(data, work / "context.npz", **place),
                lambda: estimate_covariance(
                    data, work / "covariance.json", kernel=options.kernel, **options.theta
                ),
            )
        _check_ahead(data, covariance, options, usable_cpus(threads), mem_gb)
        means: dict[str, Any] = {"threads": threads, "mem_gb": mem_gb, "progress": progress}
        weights = build_weights(
            data, covariance, work / "weights.npz", neighborhood=options.neighborhood, **means
        )
        sampling = options.pick("model", "sampler", "settings", "samples")
        files = sample_posterior(data, covariance, weights, work, **sampling, **means)
        files["context"] = context
        comparison = None
        if compare:
            chance = options.pick("seed", "noise_order")
            comparison = compare_methods(data, covariance, weights, threads=threads, **chance)
        files |= _conclude(
            files,
            work,
            names,
            options.pick(*RULE),
            report,
            comparison=comparison,
            effect=effect,
            lesion_margin=lesion_margin,
            threads=threads,
        )
        provenance = {"Sources": [str(Path(path).absolute()) for path in given if path]}
        return publish_fit(files, names, provenance)


def _check_ahead(
    data_file: Path, covariance_file: Path, options: Options, threads: int, mem_gb: float | None
) -> None:
    """Refuse now what would otherwise fail after the slow stages."""
    data, kernel = load_data(data_file), kernel_from(read_record(covariance_file))
    radius = resolve_radius(data, kernel, options.neighborhood)
    require_room(data, kernel, radius, options.sampler, options.settings, threads, mem_gb)


def find_fit(prefix: Path) -> Names:
    """The stored fit that ``prefix`` names, from ``dualres fit`` or from the BIDS-App."""
    start, _, model = prefix.name.removesuffix("_fit.npz").partition("_desc-")
    candidates = [Names(prefix.with_name(prefix.name.removesuffix("_fit.npz")))]
    if prefix.absolute().parent.name == "func" and start.startswith("sub-"):
        candidates.insert(0, Names(prefix.absolute().with_name(start), model or "dual"))
    for names in candidates:
        if names.path("fit").exists():
            return names
    raise MissingInputError(
        f"{candidates[0].path('fit')}: no such stored fit; give the prefix that `dualres fit` got "
        "as --output, or the path of a _fit.npz file."
    )


def _amended(provenance: dict[str, Any], place: Mapping[str, Any]) -> dict[str, Any]:
    """The provenance with the files that a new threshold brought in."""
    added = {key: value.as_uri() for key, value in place.items() if isinstance(value, Path)}
    amended = {
        **provenance,
        "Sources": list(dict.fromkeys([*provenance["Sources"], *added.values()])),
    }
    return amended | ({"Anatomy": added["anat"]} if "anat" in added else {})


def run_threshold(
    prefix: Path,
    changes: Mapping[str, Any],
    *,
    place: Mapping[str, Any] | None = None,
    output: Path | None = None,
    report: bool = True,
    threads: int | None = None,
) -> Path:
    """Decide again from a stored fit. What ``changes`` does not name stays as it was."""
    stored = find_fit(prefix)
    names = Names(output) if output else stored
    old = read_record(stored.path("summary"))
    rule = {key: old["Rule"][key] for key in ("k1", "k2", "t")}
    if not changes.keys() & rule.keys():
        rule["discoveries"] = old["Rule"]["FixedDiscoveries"]
    rule |= {key: changes[key] for key in RULE if key in changes}
    require_writable(names.prefix.parent)
    with scratch() as work:
        files = {key: stored.path(key) for key in ("fit", "context")}
        fit = load_fit(files["fit"])
        title = map_title("activation", fit.summary["ClearSignal"])
        files["activation"] = fit.data.write_map(work / "f.nii.gz", fit.field.activation, title)
        if place:
            files["context"] = locate_anatomy(
                files["fit"], work / "context.npz", earlier=files["context"], **place
            )
        new = _conclude(
            files,
            work,
            names,
            rule,
            report,
            comparison=old["Comparison"],
            effect=changes.get("effect", old["Effect"]),
            lesion_margin=changes.get("lesion_margin", old["LesionMargin"]),
            threads=threads,
        )
        if names != stored:
            kept = [key for key in OUTPUTS if key not in DECIDED and stored.path(key).exists()]
            new |= {key: stored.path(key) for key in kept}
        summary = publish_fit(new, names, _amended(old["Provenance"], place or {}))
    if names.model:
        from .steps.report import write_group_report, write_subject_report

        write_subject_report(names.subject_folder)
        if (names.subject_folder.parent / "group.tsv").exists():
            write_group_report(names.subject_folder.parent, [])
    return summary
