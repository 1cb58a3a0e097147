"""Rebuild the manifest and the decisions of a folder from a release that stored neither.

Those releases kept a person's choices only in each fit's own files, so they are read from there. No
file of a fit is changed.
"""

import re
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote, urlparse

from ..datasets.design.events import read_events
from ..datasets.layout.index import description, entities_in
from ..datasets.layout.paths import OUTPUTS, BidsPaths, lesion_in_dataset, run_stem, sidecar
from ..datasets.layout.titles import title_of
from ..errors import DualresError
from ..files import digest_of, digest_of_values
from ..geometry.grids import Volume
from ..images.lesions import Outline
from ..options.commands import ConclusionOptions
from ..records.context import Context, Hemispheres
from ..records.findings import Failures, Provenance, Summary
from ..records.store import load
from ..steps.findings.publish import possible_anatomy_files, possible_derivatives
from ..text import read_json
from .decisions import FitDecisions, GivenLesion, decidable, lesion_scope, template_of
from .manifest import (
    ExportEntry,
    ExportSelection,
    FitEntry,
    FromImport,
    Imported,
    Origin,
    state_of,
    stored_files,
)
from .raw_subject import read_import

if TYPE_CHECKING:
    from .folder import SubjectFolder

#: Before summaries of this format there was one decision rule, which nobody chose.
_FIRST_FORMAT_WITH_RULES = 3


class _ProvenanceFiles:
    """The files that a fit's provenance names."""

    def __init__(self, folder: "SubjectFolder", provenance: Provenance, has_import: bool) -> None:
        links = description(folder.root).get("DatasetLinks", {})
        #: By its BIDS URI, the dataset of each file that lay in one, and the file's path there.
        self.in_datasets: dict[str, tuple[Path, str]] = {}
        for uri in provenance.sources:
            if match := re.fullmatch(r"bids:([^:]*):(.+)", uri):
                dataset, path = match.groups()
                linked = Path(unquote(urlparse(links.get(dataset, "")).path))
                root = folder.raw if has_import else linked
                self.in_datasets[uri] = root, path
        #: Whether `dualres exam` made the fit. The names of its runs show that, even if the exam's
        #: sourcedata folder is gone.
        self.of_an_exam = has_import or any(
            root.match("sourcedata/raw") and re.search(r"_acq-\d+p\dmm_run-\d+_bold\.nii$", path)
            for root, path in self.in_datasets.values()
        )
        others = (uri for uri in provenance.sources if uri not in self.in_datasets)
        #: The names of the files that `dualres threshold` was given.
        self.given = [unquote(uri).rpartition("/")[2] for uri in others]

    def has(self, name: str) -> bool:
        """Whether a file of this name was found in a dataset."""
        return any(path.endswith(f"/{name}") for _, path in self.in_datasets.values())

    def task_name(self, task: str | None) -> str | None:
        """Return the ``TaskName`` of the fit's runs, if their dataset is still there."""
        for root, path in self.in_datasets.values():
            for file in (sidecar(root / path), root / f"task-{task}_bold.json"):
                with suppress(DualresError, KeyError):
                    return str(read_json(file)["TaskName"])
        return None


def _files_of_fit(folder: "SubjectFolder", paths: BidsPaths, provenance: Provenance) -> list[str]:
    """Return the paths of a fit's files, with the derivatives of its runs and its anatomy."""
    subject = paths.subject_folder
    contrast = entities_in(paths.key).get("contrast", "")
    files = possible_derivatives(paths, OUTPUTS)
    files |= possible_anatomy_files(paths, provenance.anatomy or "")
    ending = rf"_(contrast-{contrast}_stat-z_|from-|desc-(hmc|coreg|brain|confounds)_)"
    for stem in (run_stem(uri) for uri in provenance.sources if "_bold." in uri):
        derived = subject.glob("**/func/*")
        files |= {path for path in derived if re.match(re.escape(stem) + ending, path.name)}
    if any("_to-fieldmap_" in path.name for path in files):
        files |= set(subject.glob("**/fmap/sub-*_desc-*"))
    return sorted(folder.place(path) for path in files if path.exists())


def _lesion_stem(folder: "SubjectFolder", key: str, file_name: str, of_an_exam: bool) -> str:
    """Return the name, without an ending, for our copy of a stored fit's lesion."""
    if of_an_exam:
        return f"{folder.name}_lesion"
    stem = re.sub(r"_?(space|cohort)-[A-Za-z0-9+]+|\..*", "", file_name) or "lesion"
    template = template_of(key)
    return f"{stem}_space-{template}" if template else stem


def _take_lesions(folder: "SubjectFolder", has_import: bool) -> None:
    """Keep the first lesion given for each `lesion_scope`, and note the fits with another."""
    lesions = folder.decisions.lesions
    mask_by_key = {}
    kept_masks = {}
    for key in folder.manifest.fits:
        paths = folder.paths(key)
        scope = lesion_scope(key)
        lesion = load(paths.path("context"), Context).lesion
        if not lesion:
            continue
        mask_by_key[key] = Outline(Volume(lesion.mask, lesion.mask, lesion.affine)).to_nifti()
        provenance = load(paths.path("summary"), Summary).provenance or Provenance([])
        sources = _ProvenanceFiles(folder, provenance, has_import)
        # The app will find a dataset's own lesion again, so that needs no copy. The lesion in an
        # exam's dataset may have come from --lesion-mask, so it is kept.
        is_from_dataset = sources.has(lesion.file) and lesion.file not in sources.given
        will_be_found_again = is_from_dataset and not sources.of_an_exam
        if scope in lesions or will_be_found_again:
            continue
        stem = _lesion_stem(folder, key, lesion.file, sources.of_an_exam)
        kept_masks[scope] = mask_by_key[key]
        file = folder.add_lesion({f"{stem}.nii.gz": kept_masks[scope]})
        lesions[scope] = GivenLesion(file, f"the stored fit {key}")
    for key, mask in mask_by_key.items():
        scope = lesion_scope(key)
        if scope in kept_masks and mask != kept_masks[scope]:
            lesions[scope].differing.append(key)


def _inferred_decisions(
    folder: "SubjectFolder",
    paths: BidsPaths,
    summary: Summary,
    sources: _ProvenanceFiles,
    origin: Origin,
) -> FitDecisions:
    """Infer a stored fit's decisions: every setting that departs from the defaults.

    The files do not record whether a setting was given to the command that fitted, or to `dualres
    threshold`.
    """
    context = load(paths.path("context"), Context)
    provenance = summary.provenance
    options = {**vars(summary.rule), "effect": summary.effect}
    options |= {"lesion_margin": summary.lesion_margin}
    if context.midline_given and isinstance(context.hemispheres, Hemispheres):
        options["midline"] = context.hemispheres.midline.offset
    options = {name: value for name, value in options.items() if value != origin.options[name]}

    masks = {"laterality_mask": context.region, "parcellation": context.parcellation}
    given = [name for name, mask in masks.items() if mask and not sources.has(mask.file)]
    if provenance and provenance.anatomy and provenance.anatomy not in sources.in_datasets:
        given.append("anat")
    title = provenance.title if provenance and provenance.title != origin.title else None
    edits = [change.edit for change in summary.changes or ()]
    return FitDecisions(options, title, edits, given, template_of(paths.key))


def _inferred_origin(
    folder: "SubjectFolder", paths: BidsPaths, sources: _ProvenanceFiles, imported: Imported | None
) -> Origin:
    """Return what a fit was made from, and record its images in the folder's `Fingerprints`.

    Digests are known only for files that an import wrote, and only as of the latest import.
    """
    task = entities_in(paths.key).get("task")
    origin = Origin(title_of(paths.prefix.name, sources.task_name(task)))
    origin.options = decidable(ConclusionOptions())
    if imported:
        place = folder.place(folder.raw)
        origin.imported = FromImport(place, task or "", digest="", lesion=imported.lesion)
    for root, path in sources.in_datasets.values():
        digest = imported.files.get(path, [""])[-1] if imported else ""
        if digest:
            is_lesion = path == lesion_in_dataset(folder.label)
            digests = origin.found_lesion if is_lesion else origin.inputs
            digests[folder.place(root / path)] = digest
        if re.search(r"_(bold|statmap|T1w|UNIT1)\.|\.feat/", path):
            folder.manifest.whose.images[path] = digest
            folder.manifest.whose.datasets.append(digest_of_values(str(root)))
    return origin


def _suits_dataset(folder: "SubjectFolder", summary: Summary, origin: Origin) -> bool:
    """Whether an exam's fit has its task's runs and onsets, as far as its summary tells.

    A later command that was interrupted may have changed the dataset, and left the old fit.
    """
    task = origin.imported.task if origin.imported else ""
    func = folder.raw / folder.name / "func"
    runs_on_disk = {run_stem(path) for path in func.glob(f"*_task-{task}_*_bold.nii")}
    runs = summary.quality or []
    if runs_on_disk != {run.file for run in runs}:
        return not any(func.glob("*_bold.nii"))  # Someone may have deleted the images.
    model = summary.provenance and summary.provenance.first_level
    if model and model.options.get("shift_events"):
        return True
    for run in runs:
        events = read_events(func / f"{run.file}_events.tsv", None)
        starts = {
            (round(onset, 2), name)
            for onset, name in zip(events.onsets, events.conditions, strict=True)
        }
        for block in run.blocks or ():
            if not any((round(block.start, 2), name) in starts for name in block.conditions):
                return False
    return True


def _take_fit(folder: "SubjectFolder", paths: BidsPaths, imported: Imported | None) -> FitEntry:
    """Return the manifest's entry for a stored fit, and add its decisions to the folder's."""
    summary = load(paths.path("summary"), Summary)
    provenance = summary.provenance or Provenance([])
    sources = _ProvenanceFiles(folder, provenance, has_import=bool(imported))
    origin = _inferred_origin(folder, paths, sources, imported)
    if provenance.anatomy in sources.in_datasets:
        origin.anatomy = folder.place(Path(*sources.in_datasets[provenance.anatomy]))
    had_a_choice = read_json(paths.path("summary"))["FormatVersion"] >= _FIRST_FORMAT_WITH_RULES
    default_rule = "areas" if summary.method == "adaptive" and had_a_choice else "relative"
    origin.options["rule"] = default_rule

    decided = _inferred_decisions(folder, paths, summary, sources, origin)
    folder.decisions.set(paths.key, decided)
    entry = FitEntry(
        origin, given_files=decided.files, files=_files_of_fit(folder, paths, provenance)
    )
    if imported and not _suits_dataset(folder, summary, origin):
        entry.withdrawn = "unfinished"
    return entry


def take_over(folder: "SubjectFolder") -> None:
    """Fill in the folder's manifest and decisions, in memory. A damaged fit stays out of it."""
    manifest = folder.manifest
    imported = read_import(folder.raw, folder.label)
    log = load(folder.failure_log, Failures) if folder.failure_log.exists() else Failures()
    manifest.failures = log.errors
    manifest.skipped = log.skipped
    manifest.whose.studies = dict(imported.studies) if imported else {}
    for paths in folder.fits:
        try:
            entry = _take_fit(folder, paths, imported)
        except DualresError as error:
            if error.may_pass:
                raise
            continue
        entry.state = state_of(stored_files(paths))
        entry.posterior = digest_of(paths.path("fit")) if entry.state else ""
        if paths.path("fit").name in log.outdated:
            entry.withdrawn = "not-renewed"
        manifest.fits[paths.key] = entry
    _take_lesions(folder, has_import=bool(imported))
    manifest.shown = folder.states()
    manifest.whose.datasets = sorted(set(manifest.whose.datasets))
    manifest.fits = {key: folder.as_decided(key, entry) for key, entry in manifest.fits.items()}
    if manifest.fits and any(folder.export.glob("*/*.dcm")):
        selected = ExportSelection({key: entry.state for key, entry in manifest.fits.items()}, "")
        manifest.exports.append(ExportEntry(0, "", selected, in_place=True, written=True))
