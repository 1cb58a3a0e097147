"""Put a fit's files in place under their final names, all or none."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from ..clinical.labels import CREDIBLE_SETS, LABELS
from ..datasets.layout.index import entities_in
from ..datasets.layout.names import (
    ANATOMY_OUTPUTS,
    OUTPUTS,
    Names,
    run_stem,
    sidecar,
    stem_of,
    table_beside,
)
from ..files import PathLike, publish, writing
from ..records.codec import encode
from ..records.findings import Provenance, Summary
from ..records.store import json_of, load
from ..text import read_json, to_tsv

_FIT_KEYS = ("Method", "Model", "Covariance", "NoiseVariance", "Neighborhood", "Sampler", "Seed")
#: What rests on the threshold, and so must go if a new one does not give it.
DECIDED = (
    *("decision", "possible", "support", "probability", "labels", "labels_anat", "credible_sets"),
    *("clusters", "laterality", "regions", "lesion_curve", "context", "report", "pdf", "summary"),
)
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
#: What the preprocessing of a run may leave, and so must go if it now does not.
_OPTIONAL = (
    "_desc-coreg_boldref.nii.gz",
    *(f"_from-boldref_to-{to}_mode-image_xfm.txt" for to in ("common", "T1w", "fieldmap")),
)
_LOOKUPS = {"labels": LABELS, "labels_anat": LABELS, "credible_sets": CREDIBLE_SETS}


def _sidecars(output: str, path: Path, summary: Summary, origin: Provenance) -> dict[Path, bytes]:
    content: dict[str, object] = {"Description": OUTPUTS[output][1], "Sources": origin.sources}
    if path.suffix == ".gz":
        reference = origin.anatomy if output == "labels_anat" else origin.spatial_reference
        reference = reference or next(iter(origin.sources), None)
        content |= {"SpatialReference": reference} if reference else {}
        content |= {"Type": "ROI"} if "_mask." in path.name else {"SkullStripped": True}
    decided = ("Threshold", "Discoveries", "Rule", "Effect") if output in DECIDED else ()
    stored = encode(summary)
    content |= {key: stored[key] for key in (*_FIT_KEYS, *decided, "Warnings", "Notices")}
    files = {sidecar(path): json_of(content)}
    if output in _LOOKUPS:
        rows = [{"index": i, "name": name} for i, name in enumerate(_LOOKUPS[output])]
        files[table_beside(path)] = to_tsv(["index", "name"], rows)
    return files


def _places(names: Names, output: str) -> list[Path]:
    return [path for path in (names.path(output), names.standard_path(output)) if path]


def _is_described(names: Names, output: str) -> bool:
    return names.model is not None and bool(OUTPUTS[output][1])


def _files_of(names: Names, output: str) -> list[Path]:
    """All that an output may have left on disk."""
    places = _places(names, output)
    if not _is_described(names, output):
        return places
    return places + [each for path in places for each in (sidecar(path), table_beside(path))]


def _all_of(names: Names) -> list[Path]:
    """The files of one of the app's fits, its summary first."""
    files = [path for output in reversed(OUTPUTS) for path in _files_of(names, output)]
    if len(list(names.prefix.parent.glob(f"{names.prefix.name}_desc-*_fit.npz"))) == 1:
        # No other model rests on the first-level maps of that space.
        own, keys = entities_in(names.prefix.name), ("task", "space", "contrast")
        for path in names.subject_folder.glob("**/func/*_stat-z_statmap.*"):
            found = entities_in(path.name)
            same = all(found.get(key) == own.get(key) for key in keys)
            if same and own.get("ses") in (None, found.get("ses")):
                files.append(path)
    return files


def remove_fit(names: Names) -> None:
    """Remove one of the app's fits."""
    for path in _all_of(names):
        with writing(path):
            path.unlink(missing_ok=True)


def _run_of(derivative: Path, provenance: Provenance) -> list[str]:
    """The BOLD series among a fit's sources that ``derivative`` was made from."""
    names = [(uri, run_stem(uri)) for uri in provenance.sources if "_bold." in uri]
    own = r"_(contrast|from)-|_desc-(hmc|coreg|brain|confounds)_"
    return [uri for uri, stem in names if re.match(f"{re.escape(stem)}({own})", derivative.name)]


def _described(derivative: Path, provenance: Provenance) -> dict[str, object]:
    """The sidecar of a file of the preprocessing. A field has its own, which names its sources."""
    stem = stem_of(derivative)
    content = next(own for ending, own in _PREPROCESSED.items() if stem.endswith(ending))
    if not stem.endswith(("_fieldmap", "_magnitude")):
        return {**content, "Sources": _run_of(derivative, provenance)}
    own = read_json(derivative.with_name(f"{stem.rpartition('_')[0]}_fieldmap.json"))
    sources = [uri for uri in provenance.sources if uri.rpartition("/")[2] in own["Sources"]]
    return {**content, **(own if stem.endswith("_fieldmap") else {}), "Sources": sources}


def remove_unused_fields(subject_folder: Path) -> None:
    """Remove a subject's fields, if no run is corrected any longer."""
    if not any(subject_folder.glob("**/func/*_to-fieldmap_*")):
        for ending in ("fieldmap", "magnitude"):
            for path in subject_folder.glob(f"**/fmap/sub-*_desc-*_{ending}.*"):
                with writing(path):
                    path.unlink()


def _about_anatomy(
    made: Sequence[PathLike], names: Names, image: str
) -> tuple[dict[Path, Path | bytes], list[Path]]:
    """The files that were ``made`` of the anatomical ``image``, and all that there may be."""
    contents: dict[Path, Path | bytes] = {
        names.of_anatomy(image, path.name): path for path in map(Path, made)
    }
    possible = []
    for output, (ending, meaning) in ANATOMY_OUTPUTS.items():
        path = names.of_anatomy(image, ending)
        possible += [path, sidecar(path), table_beside(path)]
        if path in contents and names.model:
            about = {"Description": meaning, "Sources": [image], "SpatialReference": image}
            kind = {"Type": "Brain"} if output == "brain_mask" else {}
            contents[sidecar(path)] = json_of(about | kind)
    return contents, possible


def _on_fine_run(origin: Provenance, summary: Summary) -> Provenance:
    """The maps have the grid of another run than the first, if that one was left out."""
    fine, reference = run_stem(summary.images[0].files[0]), origin.spatial_reference
    if not reference or reference == origin.anatomy or run_stem(reference) == fine:
        return origin
    own = (uri for uri in origin.sources if run_stem(uri) == fine)
    return replace(origin, spatial_reference=next(own, reference))


def publish_fit(
    files: Mapping[str, PathLike],
    names: Names,
    provenance: Provenance,
    anatomy_files: Sequence[PathLike] | None = None,
    first_level: Sequence[PathLike] = (),
    preprocessed: Sequence[PathLike] = (),
) -> Path:
    """Publish those ``files`` that are outputs, and return the summary, which appears last.

    Outputs of an earlier run that this one lacks are removed, even if they are of another space.
    Without a ``fit`` among the files, only those that depend on the threshold are.
    ``anatomy_files`` is ``None`` unless the anatomy was labelled anew.
    """
    summary = load(files["summary"], Summary)
    task = entities_in(names.prefix.name).get("task")
    notices = [replace(notice, task=task) for notice in summary.notices]
    provenance = _on_fine_run(provenance, summary)
    summary = replace(summary, provenance=provenance, notices=notices)
    contents: dict[Path, Path | bytes] = {}
    superseded = names.in_other_spaces() if "fit" in files else []
    stale = [path for other in superseded for path in _all_of(other)]
    for output in OUTPUTS:
        if output not in files:
            stale += _files_of(names, output) if "fit" in files or output in DECIDED else []
            continue
        for path in _places(names, output):
            contents[path] = Path(files[output])
            if _is_described(names, output):
                contents |= _sidecars(output, path, summary, provenance)
    for source in map(Path, first_level):
        path = Names.in_bids(names.subject_folder.parent, source.name, "").prefix
        description: dict[str, object] = {
            "Description": "Unsmoothed first-level z map",
            "SkullStripped": True,
            "Sources": (run := _run_of(source, provenance)),
            **({"SpatialReference": run[0]} if run else {}),
            **encode(provenance.first_level or {}),
        }
        contents |= {path: source, sidecar(path): json_of(description)}
    optional: list[Path] = []
    for source in map(Path, preprocessed):
        path = Names.in_bids(names.subject_folder.parent, source.name, "").prefix
        contents |= {path: source, sidecar(path): json_of(_described(source, provenance))}
        if path.name.endswith(ending := "_desc-hmc_boldref.nii.gz"):
            earlier = (path.with_name(path.name.replace(ending, own)) for own in _OPTIONAL)
            optional += [each for own in earlier for each in (own, sidecar(own))]
    stale += [path for path in optional if path not in contents]
    if anatomy_files is not None:
        about, possible = _about_anatomy(anatomy_files, names, provenance.anatomy or "")
        contents, stale = contents | about, stale + possible
    contents[names.path("summary")] = json_of(summary)
    publish(contents, names.path("summary"), stale)
    return names.path("summary")
