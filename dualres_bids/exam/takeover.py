"""The manifest and the decisions of a folder that a release without them wrote.

Those releases kept a person's choices only in each fit's own files, so they are read from there.
No file of a fit is changed.
"""

import re
from contextlib import suppress
from dataclasses import replace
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
from .dataset import read_import
from .decisions import FitDecisions, GivenLesion, decidable, site_of, template_of
from .manifest import (
    Exported,
    FromImport,
    Imported,
    Origin,
    Product,
    Selected,
    state_of,
    stored_files,
)

if TYPE_CHECKING:
    from .folder import SubjectFolder


class _Sources:
    """The files that a fit's provenance names."""

    def __init__(self, folder: "SubjectFolder", provenance: Provenance, exam: bool) -> None:
        links = description(folder.root).get("DatasetLinks", {})
        #: The folder and the path in it of each that lay in a dataset.
        self.in_datasets: dict[str, tuple[Path, str]] = {}
        for uri in provenance.sources:
            if found := re.fullmatch(r"bids:([^:]*):(.+)", uri):
                linked = Path(unquote(urlparse(links.get(found[1], "")).path))
                self.in_datasets[uri] = folder.raw if exam else linked, found[2]
        #: An exam's runs are told by their names, even if its sourcedata is gone.
        self.of_an_exam = exam or any(
            root.match("sourcedata/raw") and re.search(r"_acq-\d+p\dmm_run-\d+_bold\.nii$", path)
            for root, path in self.in_datasets.values()
        )
        others = (uri for uri in provenance.sources if uri not in self.in_datasets)
        #: The names of those that `dualres threshold` was given.
        self.given = [unquote(uri).rpartition("/")[2] for uri in others]

    def has(self, name: str) -> bool:
        """Whether a file of this name was found in a dataset."""
        return any(path.endswith(f"/{name}") for _, path in self.in_datasets.values())

    def task_name(self, task: str | None) -> str | None:
        """The ``TaskName`` of the fit's runs, if their dataset is still there."""
        for root, path in self.in_datasets.values():
            for file in (sidecar(root / path), root / f"task-{task}_bold.json"):
                with suppress(DualresError, KeyError):
                    return str(read_json(file)["TaskName"])
        return None


def _files(folder: "SubjectFolder", names: BidsPaths, provenance: Provenance) -> list[str]:
    """A fit's own files, and those of its runs and its anatomy."""
    subject = names.subject_folder
    contrast = entities_in(names.key).get("contrast", "")
    files = possible_derivatives(names, OUTPUTS)
    files |= possible_anatomy_files(names, provenance.anatomy or "")
    ending = rf"_(contrast-{contrast}_stat-z_|from-|desc-(hmc|coreg|brain|confounds)_)"
    for stem in (run_stem(uri) for uri in provenance.sources if "_bold." in uri):
        derived = subject.glob("**/func/*")
        files |= {path for path in derived if re.match(re.escape(stem) + ending, path.name)}
    if any("_to-fieldmap_" in path.name for path in files):
        files |= set(subject.glob("**/fmap/sub-*_desc-*"))
    return sorted(folder.place(path) for path in files if path.exists())


def _take_lesions(folder: "SubjectFolder", exam: bool) -> None:
    """Keep the first lesion that was given for each site, and note the fits that have another."""
    lesions = folder.decisions.lesions
    masks = {}
    kept = {}
    for key in folder.manifest.fits:
        names = folder.paths(key)
        site = site_of(key)
        if not (lesion := load(names.path("context"), Context).lesion):
            continue
        masks[key] = Outline(Volume(lesion.mask, lesion.mask, lesion.affine)).to_nifti()
        provenance = load(names.path("summary"), Summary).provenance or Provenance([])
        sources = _Sources(folder, provenance, exam)
        # The app finds a dataset's own lesion again. An exam's may have been given or found.
        found = sources.has(lesion.file) and lesion.file not in sources.given
        if site in lesions or (found and not sources.of_an_exam):
            continue
        stem = re.sub(r"_?(space|cohort)-[A-Za-z0-9+]+|\..*", "", lesion.file) or "lesion"
        space = f"_space-{template_of(key)}" if template_of(key) else ""
        name = f"{folder.name}_lesion" if sources.of_an_exam else f"{stem}{space}"
        kept[site] = masks[key]
        file = folder.add_lesion({f"{name}.nii.gz": kept[site]})
        lesions[site] = GivenLesion(file, f"the stored fit {key}")
    for key, mask in masks.items():
        if mask != kept.get(site_of(key), mask):
            lesions[site_of(key)].differing.append(key)


def _decisions(
    folder: "SubjectFolder", names: BidsPaths, summary: Summary, sources: _Sources, origin: Origin
) -> FitDecisions:
    """Whatever departs from the defaults. Nothing tells which command it was given to."""
    context = load(names.path("context"), Context)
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
    return FitDecisions(options, title, [], given, template_of(names.key))


def _origin(
    folder: "SubjectFolder", names: BidsPaths, sources: _Sources, imported: Imported | None
) -> Origin:
    """Only an import recorded the content of its files, and only of the latest."""
    task = entities_in(names.key).get("task")
    origin = Origin(title_of(names.prefix.name, sources.task_name(task)))
    origin.options = decidable(ConclusionOptions())
    if imported:
        origin.imported = FromImport(folder.place(folder.raw), task or "", "", imported.lesion)
    for root, path in sources.in_datasets.values():
        digest = imported.files.get(path, [""])[-1] if imported else ""
        if digest:
            is_lesion = path == lesion_in_dataset(folder.label)
            (origin.found_lesion if is_lesion else origin.inputs)[folder.place(root / path)] = (
                digest
            )
        if re.search(r"_(bold|statmap|T1w|UNIT1)\.|\.feat/", path):
            folder.manifest.whose.images[path] = digest
            folder.manifest.whose.datasets.append(digest_of_values(str(root)))
    return origin


def _suits_dataset(folder: "SubjectFolder", summary: Summary, origin: Origin) -> bool:
    """Whether an exam's fit has its task's runs and onsets, as far as its summary tells.

    A rerun that was interrupted may have changed the dataset, and left the fit.
    """
    task = origin.imported.task if origin.imported else ""
    func = folder.raw / folder.name / "func"
    there = {run_stem(path) for path in func.glob(f"*_task-{task}_*_bold.nii")}
    runs = summary.quality or []
    if there != {run.file for run in runs}:
        return not any(func.glob("*_bold.nii"))  # Someone may have deleted the images.
    model = summary.provenance and summary.provenance.first_level
    if model and model.options.get("shift_events"):
        return True
    for run in runs:
        events = read_events(func / f"{run.file}_events.tsv", None)
        starts = {
            (round(at, 2), name) for at, name in zip(events.onsets, events.conditions, strict=True)
        }
        for block in run.blocks or ():
            if not any((round(block.start, 2), name) in starts for name in block.conditions):
                return False
    return True


def _take_fit(folder: "SubjectFolder", names: BidsPaths, imported: Imported | None) -> Product:
    summary = load(names.path("summary"), Summary)
    provenance = summary.provenance or Provenance([])
    sources = _Sources(folder, provenance, exam=bool(imported))
    origin = _origin(folder, names, sources, imported)
    if provenance.anatomy in sources.in_datasets:
        origin.anatomy = folder.place(Path(*sources.in_datasets[provenance.anatomy]))
    # Before format 3 there was one rule, which nobody chose.
    had_a_choice = read_json(names.path("summary"))["FormatVersion"] >= 3
    usual = "areas" if summary.method == "adaptive" and had_a_choice else "relative"
    origin.options["rule"] = usual

    decided = _decisions(folder, names, summary, sources, origin)
    decided = replace(decided, edits=[change.edit for change in summary.changes or ()])
    folder.decisions.set(names.key, decided)
    product = Product(origin, given_files=decided.files, files=_files(folder, names, provenance))
    if imported and not _suits_dataset(folder, summary, origin):
        product.withdrawn = "unfinished"
    return product


def take_over(folder: "SubjectFolder") -> None:
    """Fill in the folder's manifest and decisions, in memory. A damaged fit stays out of it."""
    manifest = folder.manifest
    imported = read_import(folder.raw, folder.label)
    log = load(folder.failure_log, Failures) if folder.failure_log.exists() else Failures()
    manifest.failures = log.errors
    manifest.skipped = log.skipped
    manifest.whose.studies = dict(imported.studies) if imported else {}
    for names in folder.fits:
        try:
            product = _take_fit(folder, names, imported)
        except DualresError as error:
            if error.may_pass:
                raise
            continue
        product.state = state_of(stored_files(names))
        product.posterior = digest_of(names.path("fit")) if product.state else ""
        if names.path("fit").name in log.outdated:
            product.withdrawn = "not-renewed"
        manifest.fits[names.key] = product
    _take_lesions(folder, exam=bool(imported))
    manifest.shown = folder.states()
    manifest.whose.datasets = sorted(set(manifest.whose.datasets))
    manifest.fits = {key: folder.as_decided(key, own) for key, own in manifest.fits.items()}
    if manifest.fits and any(folder.export.glob("*/*.dcm")):
        selected = Selected({key: own.state for key, own in manifest.fits.items()}, "")
        manifest.exports.append(Exported(0, "", selected, in_place=True, written=True))
