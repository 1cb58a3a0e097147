"""What a fit's files hold, under their final names."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from ...clinical.labels import CREDIBLE_SETS, LABELS
from ...datasets.layout.index import entities_in
from ...datasets.layout.paths import (
    ANATOMY_OUTPUTS,
    OF_POSTERIOR,
    OUTPUTS,
    BidsPaths,
    FitPaths,
    place_in_bids,
    run_stem,
    sidecar,
    stem_of,
    table_beside,
)
from ...files import PathLike
from ...records.codec import encode
from ...records.findings import Provenance, Summary
from ...records.store import json_of, load
from ...text import read_json, to_tsv
from .. import Results

#: Each file's content, or the file that has it, by its final path.
Contents = dict[Path, Path | bytes]
#: The keys of the summary that every output's sidecar repeats.
_FIT_KEYS = ("Method", "Model", "Covariance", "NoiseVariance", "Neighborhood", "Sampler", "Seed")
#: Those that are added for an output that depends on the decision.
_DECISION_KEYS = ("Threshold", "Discoveries", "Rule", "Effect")
#: What follows a run's stem in the name of a file that was derived from it.
_AFTER_RUN_STEM = r"_(contrast|from)-|_desc-(hmc|coreg|brain|confounds)_"
#: The sidecars of what the preprocessing of a raw run leaves, by the end of its name.
_PREPROCESSED: dict[str, dict[str, object]] = {
    "hmc_boldref": {
        "Description": "The image that the run was realigned to",
        "SkullStripped": False,
    },
    "coreg_boldref": {
        "Description": "That image, corrected for distortion",
        "SkullStripped": False,
    },
    "fieldmap": {"Description": "The field that distorted the runs", "SkullStripped": False},
    "magnitude": {
        "Description": "The undistorted head on the field's grid",
        "SkullStripped": False,
    },
    "mask": {"Description": "The brain, where the run has signal", "Type": "Brain"},
    "xfm": {"Description": "Rigid ITK transform of the run's reference image"},
    "timeseries": {
        "Description": "Head motion about the image's centre along the RAS axes, and outliers",
        **{f"trans_{axis}": {"Units": "mm"} for axis in "xyz"},
        **{f"rot_{axis}": {"Units": "rad"} for axis in "xyz"},
        "framewise_displacement": {"Units": "mm"},
    },
}
#: The names of the values in each label map, for the table beside it.
_LABEL_NAMES = {"labels": LABELS, "labels_anat": LABELS, "credible_sets": CREDIBLE_SETS}


def _spatial_keys(path: Path, references: Sequence[str]) -> dict[str, object]:
    """The keys that BIDS requires about an image's space, which is that of the first reference."""
    if path.suffix != ".gz":
        return {}
    content: dict[str, object] = {"SpatialReference": references[0]} if references else {}
    if label := entities_in(path.name).get("res"):
        content["Resolution"] = f"That of the sources with res-{label}"
    return content


def _sidecars(
    output: str, path: Path, summary: Summary, provenance: Provenance
) -> dict[Path, bytes]:
    """The JSON sidecar of one of a fit's outputs, and for a label map the table of its labels."""
    content: dict[str, object] = {"Description": OUTPUTS[output][1], "Sources": provenance.sources}
    if path.suffix == ".gz":
        reference = provenance.anatomy if output == "labels_anat" else provenance.spatial_reference
        content |= _spatial_keys(path, [reference] if reference else provenance.sources)
        content |= {"Type": "ROI"} if "_mask." in path.name else {"SkullStripped": True}
    decision_keys = () if output in OF_POSTERIOR else _DECISION_KEYS
    stored = encode(summary)
    content |= {key: stored[key] for key in (*_FIT_KEYS, *decision_keys, "Warnings", "Notices")}
    files = {sidecar(path): json_of(content)}
    if output in _LABEL_NAMES:
        rows = [{"index": index, "name": name} for index, name in enumerate(_LABEL_NAMES[output])]
        files[table_beside(path)] = to_tsv(["index", "name"], rows)
    return files


def _bold_sources(derivative: Path, provenance: Provenance) -> list[str]:
    """The BOLD series among a fit's sources that ``derivative`` was made from."""
    return [
        uri
        for uri in provenance.sources
        if "_bold." in uri
        and re.match(f"{re.escape(run_stem(uri))}({_AFTER_RUN_STEM})", derivative.name)
    ]


def _sources_named(file_names: Iterable[str], provenance: Provenance) -> list[str]:
    """A fit's sources that have these file names, in the order of the names."""
    return [uri for name in file_names for uri in provenance.sources if uri.endswith(f"/{name}")]


def _zmap_sidecar(zmap: Path, provenance: Provenance) -> dict[str, object]:
    sources = _bold_sources(zmap, provenance)
    return {
        "Description": "Unsmoothed first-level z map",
        "SkullStripped": True,
        "Sources": sources,
        **_spatial_keys(zmap, sources),
        **encode(provenance.first_level or {}),
    }


def _preprocessed_sidecar(derivative: Path, provenance: Provenance) -> dict[str, object]:
    """The sidecar of a file of the preprocessing. A field has one already, with its sources."""
    stem = stem_of(derivative)
    content = next(keys for ending, keys in _PREPROCESSED.items() if stem.endswith(ending))
    if stem.endswith(("_fieldmap", "_magnitude")):
        field_keys = read_json(derivative.with_name(f"{stem.rpartition('_')[0]}_fieldmap.json"))
        sources = _sources_named(field_keys["Sources"], provenance)
        if stem.endswith("_fieldmap"):
            content = {**content, **field_keys}
    else:
        sources = _bold_sources(derivative, provenance)
    return {**content, "Sources": sources, **_spatial_keys(derivative, sources)}


def _anatomy_sidecars(contents: Contents, paths: BidsPaths, image: str) -> Contents:
    """The sidecars of the anatomical ``image``'s labels and warps among the ``contents``."""
    sidecars: Contents = {}
    for output, (ending, description) in ANATOMY_OUTPUTS.items():
        path = paths.of_anatomy(image, ending)
        if path in contents:
            keys = {"Description": description, "Sources": [image], "SpatialReference": image}
            if output == "brain_mask":
                keys["Type"] = "Brain"
            sidecars[sidecar(path)] = json_of(keys)
    return sidecars


def _on_fine_run(provenance: Provenance, summary: Summary) -> Provenance:
    """The provenance with the right spatial reference, if the first run was left out."""
    fine = run_stem(summary.images[0].files[0])
    reference = provenance.spatial_reference
    if not reference or reference == provenance.anatomy or run_stem(reference) == fine:
        return provenance
    of_fine_run = (uri for uri in provenance.sources if run_stem(uri) == fine)
    return replace(provenance, spatial_reference=next(of_fine_run, reference))


def _final_summary(summary_file: PathLike, paths: FitPaths, provenance: Provenance) -> Summary:
    """The summary with its provenance, and with the task of each warning."""
    summary = load(summary_file, Summary)
    task = entities_in(paths.prefix.name).get("task")
    notices = [replace(notice, task=task) for notice in summary.notices]
    return replace(summary, provenance=_on_fine_run(provenance, summary), notices=notices)


def _outputs(results: Results, paths: FitPaths, summary: Summary) -> Contents:
    contents: Contents = {
        path: Path(results[output])
        for output in OUTPUTS
        if output in results
        for path in paths.places(output)
    }
    image = (summary.provenance and summary.provenance.anatomy) or ""
    for source in map(Path, results.get("anatomy_files", ())):
        contents[paths.of_anatomy(image, source.name)] = source
    return contents | {paths.path("summary"): json_of(summary)}


def under_prefix(results: Results, paths: FitPaths, provenance: Provenance) -> Contents:
    """What to publish under a prefix: the outputs among the ``results``, and ``anatomy_files``."""
    return _outputs(results, paths, _final_summary(results["summary"], paths, provenance))


def as_derivatives(results: Results, paths: BidsPaths, provenance: Provenance) -> Contents:
    """What to publish as BIDS derivatives, each file with its sidecar.

    That is the outputs among the ``results``, and any ``anatomy_files``, first-level ``zmaps`` and
    ``preprocessed`` files.
    """
    summary = _final_summary(results["summary"], paths, provenance)
    root = paths.subject_folder.parent
    provenance = summary.provenance or provenance
    contents = _outputs(results, paths, summary)
    for output, (_, description) in OUTPUTS.items():
        if description and output in results:  # Only those with a description have sidecars.
            for path in paths.places(output):
                contents |= _sidecars(output, path, summary, provenance)
    for kind, sidecar_of in (("zmaps", _zmap_sidecar), ("preprocessed", _preprocessed_sidecar)):
        for source in map(Path, results.get(kind, ())):
            path = place_in_bids(root, source.name)
            contents |= {path: source, sidecar(path): json_of(sidecar_of(source, provenance))}
    return contents | _anatomy_sidecars(contents, paths, provenance.anatomy or "")


def _with_companions(files: Iterable[Path]) -> set[Path]:
    return {path for file in files for path in (file, sidecar(file), table_beside(file))}


def possible_derivatives(paths: BidsPaths, outputs: Iterable[str]) -> set[Path]:
    """Every file that these ``outputs`` of a fit may have left on disk."""
    descriptions = {path: OUTPUTS[output][1] for output in outputs for path in paths.places(output)}
    with_sidecars = (path for path, description in descriptions.items() if description)
    return {*descriptions, *_with_companions(with_sidecars)}


def possible_anatomy_files(paths: FitPaths, image: str) -> set[Path]:
    """Every file that the labelling of an anatomical ``image`` may have left on disk."""
    files = (paths.of_anatomy(image, ending) for ending, _ in ANATOMY_OUTPUTS.values())
    return _with_companions(files)
