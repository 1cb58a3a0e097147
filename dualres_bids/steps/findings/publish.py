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
_FIT_KEYS = ("Method", "Model", "Covariance", "NoiseVariance", "Neighborhood", "Sampler", "Seed")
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
_LOOKUPS = {"labels": LABELS, "labels_anat": LABELS, "credible_sets": CREDIBLE_SETS}


def _sidecars(output: str, path: Path, summary: Summary, origin: Provenance) -> dict[Path, bytes]:
    content: dict[str, object] = {"Description": OUTPUTS[output][1], "Sources": origin.sources}
    if path.suffix == ".gz":
        reference = origin.anatomy if output == "labels_anat" else origin.spatial_reference
        content |= _grid_of(path, [reference] if reference else origin.sources)
        content |= {"Type": "ROI"} if "_mask." in path.name else {"SkullStripped": True}
    decided = () if output in OF_POSTERIOR else ("Threshold", "Discoveries", "Rule", "Effect")
    stored = encode(summary)
    content |= {key: stored[key] for key in (*_FIT_KEYS, *decided, "Warnings", "Notices")}
    files = {sidecar(path): json_of(content)}
    if output in _LOOKUPS:
        rows = [{"index": i, "name": name} for i, name in enumerate(_LOOKUPS[output])]
        files[table_beside(path)] = to_tsv(["index", "name"], rows)
    return files


def _run_of(derivative: Path, provenance: Provenance) -> list[str]:
    """The BOLD series among a fit's sources that ``derivative`` was made from."""
    names = [(uri, run_stem(uri)) for uri in provenance.sources if "_bold." in uri]
    own = r"_(contrast|from)-|_desc-(hmc|coreg|brain|confounds)_"
    return [uri for uri, stem in names if re.match(f"{re.escape(stem)}({own})", derivative.name)]


def _named(names: Iterable[str], provenance: Provenance) -> list[str]:
    """A fit's sources that have these file ``names``, in their order."""
    return [uri for name in names for uri in provenance.sources if uri.endswith(f"/{name}")]


def _grid_of(path: Path, references: Sequence[str]) -> dict[str, object]:
    """What BIDS requires of an image's sidecar about its space: the first of the ``references``."""
    if path.suffix != ".gz":
        return {}
    content: dict[str, object] = {"SpatialReference": references[0]} if references else {}
    if label := entities_in(path.name).get("res"):
        content["Resolution"] = f"That of the sources with res-{label}"
    return content


def _described(derivative: Path, provenance: Provenance) -> dict[str, object]:
    """The sidecar of a file of the preprocessing. A field has its own, which names its sources."""
    stem = stem_of(derivative)
    content = next(own for ending, own in _PREPROCESSED.items() if stem.endswith(ending))
    if stem.endswith(("_fieldmap", "_magnitude")):
        own = read_json(derivative.with_name(f"{stem.rpartition('_')[0]}_fieldmap.json"))
        sources = _named(own["Sources"], provenance)
        content = {**content, **(own if stem.endswith("_fieldmap") else {})}
    else:
        sources = _run_of(derivative, provenance)
    return {**content, "Sources": sources, **_grid_of(derivative, sources)}


def _on_fine_run(origin: Provenance, summary: Summary) -> Provenance:
    """The maps have the grid of another run than the first, if that one was left out."""
    fine = run_stem(summary.images[0].files[0])
    reference = origin.spatial_reference
    if not reference or reference == origin.anatomy or run_stem(reference) == fine:
        return origin
    own = (uri for uri in origin.sources if run_stem(uri) == fine)
    return replace(origin, spatial_reference=next(own, reference))


def _completed(summary_file: PathLike, names: FitPaths, provenance: Provenance) -> Summary:
    """The summary with its provenance, and with the task of each warning."""
    summary = load(summary_file, Summary)
    task = entities_in(names.prefix.name).get("task")
    notices = [replace(notice, task=task) for notice in summary.notices]
    return replace(summary, provenance=_on_fine_run(provenance, summary), notices=notices)


def _outputs(results: Results, names: FitPaths, summary: Summary) -> Contents:
    contents: Contents = {
        path: Path(results[output])
        for output in OUTPUTS
        if output in results
        for path in names.places(output)
    }
    image = (summary.provenance and summary.provenance.anatomy) or ""
    for source in map(Path, results.get("anatomy_files", ())):
        contents[names.of_anatomy(image, source.name)] = source
    return contents | {names.path("summary"): json_of(summary)}


def under_prefix(results: Results, names: FitPaths, provenance: Provenance) -> Contents:
    """The files of those ``results`` that are outputs, and of any ``anatomy_files``."""
    return _outputs(results, names, _completed(results["summary"], names, provenance))


def as_derivatives(results: Results, names: BidsPaths, provenance: Provenance) -> Contents:
    """The same with their sidecars; and any first-level ``zmaps`` and ``preprocessed`` files."""
    summary = _completed(results["summary"], names, provenance)
    root = names.subject_folder.parent
    provenance = summary.provenance or provenance
    contents = _outputs(results, names, summary)
    for output in (key for key, (_, meaning) in OUTPUTS.items() if meaning and key in results):
        for path in names.places(output):
            contents |= _sidecars(output, path, summary, provenance)
    for source in map(Path, results.get("zmaps", ())):
        path = place_in_bids(root, source.name)
        description: dict[str, object] = {
            "Description": "Unsmoothed first-level z map",
            "SkullStripped": True,
            "Sources": (run := _run_of(source, provenance)),
            **_grid_of(path, run),
            **encode(provenance.first_level or {}),
        }
        contents |= {path: source, sidecar(path): json_of(description)}
    for source in map(Path, results.get("preprocessed", ())):
        path = place_in_bids(root, source.name)
        contents |= {path: source, sidecar(path): json_of(_described(source, provenance))}
    image = provenance.anatomy or ""
    for output, (ending, meaning) in ANATOMY_OUTPUTS.items():
        if (path := names.of_anatomy(image, ending)) in contents:
            about = {"Description": meaning, "Sources": [image], "SpatialReference": image}
            kind = {"Type": "Brain"} if output == "brain_mask" else {}
            contents[sidecar(path)] = json_of(about | kind)
    return contents


def _with_companions(paths: Iterable[Path]) -> set[Path]:
    return {each for path in paths for each in (path, sidecar(path), table_beside(path))}


def possible_derivatives(names: BidsPaths, outputs: Iterable[str]) -> set[Path]:
    """All that these ``outputs`` of a fit may have left on disk."""
    places = {path: OUTPUTS[output][1] for output in outputs for path in names.places(output)}
    return {*places, *_with_companions(path for path, meaning in places.items() if meaning)}


def possible_anatomy_files(names: FitPaths, image: str) -> set[Path]:
    """The same for the labels of an anatomical ``image``."""
    return _with_companions(names.of_anatomy(image, end) for end, _ in ANATOMY_OUTPUTS.values())
