"""One command's changes to a subject's folder: before the graph, after each fit, and at the end."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..datasets.design.contrasts import same_name
from ..datasets.layout.index import entities_in
from ..datasets.layout.paths import BidsPaths, for_subject
from ..datasets.layout.selection import Selection
from ..datasets.pairing import Job, Plan
from ..datasets.surroundings.lesions import FoundLesion
from ..errors import DualresError
from ..exam.console import Console
from ..exam.deciding import warn_of_outdated
from ..exam.decisions import FILE_OPTIONS, FitDecisions, GivenLesion, lesion_scope
from ..exam.edited_masks import keep_edited
from ..exam.folder import SubjectFolder
from ..exam.identity import SubjectImages, hand_over
from ..exam.lesions import NOT_SAVED, is_dicom, keep_lesion, lesion_kept
from ..exam.manifest import FitEntry
from ..exam.pages import update_page_status, write_subject_report
from ..exam.staleness import why_outdated
from ..images.spaces import same_space, space_asked, space_in
from ..records.findings import Failure, Provenance, Summary
from ..records.store import load
from ..steps import Results
from ..steps.findings.publish import as_derivatives
from .origins import origin_of
from .settings import AnalysisOptions, Request


def _scopes(keys: Iterable[str]) -> set[str]:
    return {lesion_scope(key) for key in keys}


def _was_asked_for(paths: BidsPaths, selection: Selection) -> bool:
    """Whether a command with this selection should renew a stored fit."""
    # A protocol lists every task and contrast, so it selects all stored fits.
    if selection.by_task:
        return True
    entities = entities_in(paths.prefix.name)
    space, _ = space_asked(selection.space or "")
    contrast = entities.get("contrast", "")
    if not (selection.takes_in(entities) and selection.wants(contrast)):
        return False
    if space and not same_space(space, space_in(paths.prefix.name) or "native"):
        return False
    with suppress(DualresError):
        provenance = load(paths.path("summary"), Summary).provenance
        first_level = provenance.first_level if provenance else None
        # Without --contrast, each condition is fitted against baseline. So only a fit whose
        # contrast is named after one of its conditions is selected.
        if first_level and not selection.contrasts:
            return any(same_name(name, contrast) for name in first_level.contrast)
    return True


@dataclass
class SubjectUpdate:
    """Carries out the ``plan`` for the subject of a ``folder`` whose lock is held.

    Call `begin`, then `publish` for each fit that the graph makes, then `end`. An exam sets
    ``lesion_in_dataset``, since its import has already written the lesion to use, be it given,
    saved or found, into the raw dataset.
    """

    folder: SubjectFolder
    plan: Plan
    request: Request
    analysis: AnalysisOptions
    console: Console
    lesion_in_dataset: bool = False
    #: The entry that each planned fit will have in the manifest, by its key.
    planned: dict[str, FitEntry] = field(default_factory=dict)
    #: The keys of the fits that this command has published.
    published: set[str] = field(default_factory=set)
    #: What went wrong with the export. The plan's errors are those of the fits.
    refusals: list[DualresError] = field(default_factory=list)
    #: Set if the input images cannot be shown to be of the folder's person, but may replace all of
    #: the subject's results (see `identity.may_replace_all`). When the first new fit is published,
    #: every stored fit is removed, and these images are recorded as the subject's.
    replacing_images: SubjectImages | None = None
    #: The saved lesions from before this command, to put back if the given one is refused.
    _lesions_before: dict[str, GivenLesion] = field(default_factory=dict)
    #: Each `lesion_scope` whose lesion was copied to a name with the template's cohort.
    _renamed_scopes: set[str] = field(default_factory=set)

    def key(self, job: Job) -> str:
        """Return the key of a job's fit."""
        return self.folder.paths(f"{job.name}_desc-{self.analysis.options.model}").key

    def decided(self, job: Job) -> FitDecisions:
        """Return what a person has chosen for a job's fit."""
        return self.folder.decisions.of(self.key(job))

    def _name_cohorts(self) -> None:
        """Move the decisions of fits that an earlier release named without the cohort."""
        for job in self.plan.jobs:
            if "cohort" not in job.entities:
                continue
            earlier = re.sub(r"_(cohort|res|den)-[^_]+", "", self.key(job))
            with suppress(DualresError):
                summary = load(self.folder.paths(earlier).path("summary"), Summary)
                if same_space(space_in(summary.images[0].files[0]), space_in(job.name)):
                    self.folder.decisions.name_cohort(earlier, self.key(job))
                    self._renamed_scopes.add(lesion_scope(earlier))

    def _take_given_lesion(self) -> None:
        """Make ``--lesion-mask`` the decided lesion of every planned fit."""
        folder = self.folder
        given = self.analysis.options.lesion_mask
        if not (given and self.plan.jobs):
            return
        given = for_subject(given, folder.label) if isinstance(given, Path) else given
        lesion = keep_lesion(folder, given, self.analysis.options.xform)
        for job in self.plan.jobs:
            image = job.anatomy.image
            digest = folder.digest_of_input(image) if image and image.is_file() else None
            folder.decisions.give_lesion(self.key(job), lesion, digest)

    def _restore_refused_lesions(self, given: Path) -> list[str]:
        """Put the earlier lesion back if the ``given`` mask was refused, and return where.

        This applies to each `lesion_scope` in which no fit was published, if an error that is not
        transient names the mask or our copy of it. The list has those scopes.
        """
        folder = self.folder
        lesions = folder.decisions.lesions
        refused_files = {
            Path(error.file).resolve()
            for error in self.plan.errors
            if error.file and not error.may_pass
        }
        without_new_fit = _scopes(self.planned) - _scopes(self.published)
        restored = []
        for scope in without_new_fit:
            our_copy = folder.decisions.lesion_file(scope, folder.root)
            if given.resolve() in refused_files or our_copy in refused_files:
                del lesions[scope]
                if before := self._lesions_before.get(scope):
                    lesions[scope] = before
                restored.append(scope)
        return restored

    def _settle_lesion(self) -> None:
        """Undo a ``--lesion-mask`` that was refused, and warn if it is not saved for some fits.

        It is also not saved for a session or space in which no fit was planned.
        """
        given = self.analysis.options.lesion_mask
        if self.lesion_in_dataset or not given:
            return
        refused = []
        if isinstance(given, Path):
            refused = self._restore_refused_lesions(for_subject(given, self.folder.label))
        unplanned = _scopes(self._keys_asked_for()) - _scopes(self.planned)
        if refused or unplanned or not self.planned:
            self.console.warn([NOT_SAVED], self.folder.name)

    def _with_decided_lesion(self, job: Job) -> Job:
        """Return the job with the decided lesion in place of its dataset's, if one is decided.

        A lesion that is given now must suit the fit. A saved one that does not is only a warning.
        """
        given = self.analysis.options.lesion_mask
        scope = lesion_scope(job.name)
        if not (lesion := self.folder.decisions.lesions.get(scope)):
            return job
        mask = self.folder.decisions.lesion_file(scope, self.folder.root)
        if isinstance(given, Path):
            path = for_subject(given, self.folder.label)
            if not is_dicom(path):
                mask = path  # So that a message names the user's own file.
        passed_over = [lesion_kept(lesion, job.lesion.mask.name)] if job.lesion.mask else []
        notices = [*lesion.notices, *passed_over]
        return job.with_lesion(FoundLesion(mask, None, notices, required=bool(given)))

    def _overrule_decisions(self) -> None:
        """Let the given options replace the saved decisions that they contradict, and warn."""
        for job in self.plan.jobs:
            if lost := self.folder.decisions.overrule(self.key(job), self.analysis.given):
                text = f"This run's options replace the saved {' and '.join(lost)}."
                self.console.warn([text], job.name)
            self.decided(job).applied_to(self.analysis.options)  # Refuses values that clash.

    def _planned_entry(self, job: Job) -> FitEntry:
        """Return the entry that a job's fit will have in the manifest."""
        has_decided_lesion = lesion_scope(job.name) in self.folder.decisions.lesions
        lesion_files = []
        if self.lesion_in_dataset or not has_decided_lesion:
            lesion_files = [file for file in (job.lesion.mask, job.lesion.transform) if file]
        origin = origin_of(self.folder, job, self.request, self.analysis, lesion_files)
        given = [name for name in FILE_OPTIONS if self.analysis.given.get(name)]
        return self.folder.as_decided(self.key(job), FitEntry(origin, given_files=given))

    def _keys_asked_for(self) -> list[str]:
        """Return the keys of the stored fits that this command selects, even if they got no job."""
        selection = self.plan.selection
        if not selection:
            return []
        stored = [self.folder.paths(key) for key in self.folder.keys]
        of_model = [paths for paths in stored if paths.model == self.analysis.options.model]
        return [paths.key for paths in of_model if _was_asked_for(paths, selection)]

    def begin(self) -> None:
        """Save the decisions, and withdraw the stored fits that this command makes out of date.

        A selected fit is withdrawn if no job is planned for it, or if its job has another `Origin`:
        other inputs or other options. A fit with the same origin stays usable meanwhile.
        """
        self._name_cohorts()
        self._lesions_before = dict(self.folder.decisions.lesions)
        if not self.lesion_in_dataset:
            self._take_given_lesion()
            self.plan.jobs = list(map(self._with_decided_lesion, self.plan.jobs))
        self._overrule_decisions()
        self.planned = {self.key(job): self._planned_entry(job) for job in self.plan.jobs}
        fits = self.folder.manifest.fits
        for key in {*self._keys_asked_for(), *self.planned}:
            stored = fits.get(key)
            planned = self.planned.get(key)
            if planned:
                kept = keep_edited(self.folder.paths(key), self.folder.record("edited"), stored)
                self.console.warn(kept, self.folder.name)
            will_be_alike = stored and planned and planned.origin == stored.origin
            if stored and not will_be_alike:
                stored.withdrawn = "unfinished"
            elif planned and not stored:
                fits[key] = FitEntry(planned.origin, withdrawn="unfinished")
        self.folder.save()
        update_page_status(self.folder)

    def publish(self, job: Job, results: Results, provenance: Provenance) -> None:
        """Write a fit's files. It stays withdrawn until `end`, as a second pass may replace it."""
        if self.replacing_images:
            hand_over(self.folder, self.replacing_images)
            self.replacing_images = None
        key = self.key(job)
        paths = self.folder.paths(key)
        entry = replace(self.planned[key], withdrawn="unfinished")
        self.folder.publish_fit(paths, as_derivatives(results, paths, provenance), entry)
        self.published.add(key)
        self._print_verdict(job, paths.path("summary"))

    def _print_verdict(self, job: Job, summary_file: Path) -> None:
        """Say at once whether the task worked, since the patient may still be in the scanner."""
        from ..reports.findings.briefing import verdict_of  # Slow to import.

        self.console.conclude(summary_file, job.name)
        verdict = verdict_of(load(summary_file, Summary))[1]
        self.console.say(f"{job.name}: Did it work? {verdict}.")

    def _carried_over(self, failures: list[Failure]) -> list[Failure]:
        """Return the earlier failures of the tasks and sessions that this command leaves out."""
        selection = self.plan.selection
        if not selection:
            return list(failures)
        return [
            failure
            for failure in failures
            if not selection.takes_in({"task": failure.task, "ses": failure.session})
        ]

    def _settle_fits(self) -> None:
        """Make the published fits current, and withdraw those that this command failed to renew.

        A stored fit stays usable after a failure only if the failure is transient, such as a full
        disk, and the fit's inputs and options have not changed.
        """
        manifest = self.folder.manifest
        failed_tasks = {error.task for error in self.plan.errors if not error.may_pass}
        for key in {*self._keys_asked_for(), *self.planned} & manifest.fits.keys():
            entry = manifest.fits[key]
            # An error without a task concerns all tasks.
            failed_for_good = None in failed_tasks or entities_in(key).get("task") in failed_tasks
            if key in self.published:
                entry.withdrawn = None
            # The fit was never written. Drop its entry, since the recorded failure reports it.
            elif not entry.files:
                del manifest.fits[key]
            elif entry.withdrawn or failed_for_good:
                entry.withdrawn = "not-renewed"
        for scope in self._renamed_scopes - _scopes(manifest.fits):
            self.folder.decisions.lesions.pop(scope, None)

    def _record_failures(self) -> None:
        """Record this command's failures, and drop earlier ones of the selected tasks."""
        manifest = self.folder.manifest
        failures = [*self._carried_over(manifest.failures), *map(Failure.of, self.plan.errors)]
        manifest.failures = list(dict.fromkeys(failures))
        manifest.refusals = self._carried_over(manifest.refusals)
        if self.plan.selection:
            manifest.skipped = list(dict.fromkeys(map(str, self.plan.skipped)))
            manifest.unassigned = self.plan.unassigned

    def _export(self, source: Path) -> None:
        """Export, on the series in ``source``, the planned fits that are new or still current."""
        from ..exam.exports import export_subject  # pydicom is slow to import.

        folder = self.folder
        keys = [paths.key for paths in folder.fits if paths.key in self.planned]
        keys = [key for key in keys if key in self.published or not why_outdated(folder, key)]
        check_placement = self.analysis.options.check_placement
        threads = self.analysis.resources.nprocs
        try:
            export = export_subject(folder, keys, source, check_placement, threads)
        except DualresError as error:
            self.refusals.append(error)
            return
        self.refusals += export.refused
        self.console.warn(export.warnings, folder.name)
        where = folder.place(folder.export)
        self.console.say(f"{folder.name}: {len(export.files)} DICOM files in {where}")

    def end(self) -> None:
        """Record how the command went, export its fits, and renew the page."""
        folder = self.folder
        manifest = self.folder.manifest
        self._settle_lesion()
        self._settle_fits()
        self._record_failures()
        folder.save()
        if self.request.dicom and self.published:
            self._export(for_subject(self.request.dicom, folder.label))
        refusals = [*manifest.refusals, *map(Failure.of, self.refusals)]
        manifest.refusals = list(dict.fromkeys(refusals))
        folder.save()
        if page := write_subject_report(folder, self.analysis.resources.nprocs):
            self.console.say(str(page))
        warn_of_outdated(folder, self.console)
