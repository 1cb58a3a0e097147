"""One run's work on one subject's folder: before the graph, as each fit is made, and after."""

import re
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
from ..exam.currency import why_outdated
from ..exam.deciding import warn_of_standing
from ..exam.decisions import FILE_OPTIONS, FitDecisions, GivenLesion, site_of
from ..exam.folder import SubjectFolder
from ..exam.identity import SubjectImages, hand_over
from ..exam.lesions import NOT_SAVED, is_dicom, keep_lesion, lesion_kept
from ..exam.manifest import Product
from ..exam.masks import keep_edited
from ..exam.pages import post_standing, write_subject_report
from ..images.spaces import same_space, space_asked, space_in
from ..records.findings import Failure, Provenance, Summary
from ..records.store import load
from ..steps import Results
from ..steps.findings.publish import as_derivatives
from .origins import origin_of
from .settings import AnalysisOptions, Request


def _was_asked_for(names: BidsPaths, selection: Selection) -> bool:
    """Whether a run with this selection should renew a stored fit."""
    if selection.by_task:  # A protocol says all that there is to fit.
        return True
    own = entities_in(names.prefix.name)
    space = space_asked(selection.space or "")[0]
    contrast = own.get("contrast", "")
    if not (selection.takes_in(own) and selection.wants(contrast)):
        return False
    if space and not same_space(space, space_in(names.prefix.name) or "native"):
        return False
    with suppress(DualresError):
        origin = load(names.path("summary"), Summary).provenance
        if origin and origin.first_level and not selection.contrasts:  # Only conditions are fitted.
            return any(same_name(name, contrast) for name in origin.first_level.contrast)
    return True


@dataclass
class Renewal:
    """The ``plan`` for the subject of a ``folder`` whose lock is held.

    An exam has its ``lesion_in_dataset``, where the import has put whichever one holds.
    """

    folder: SubjectFolder
    plan: Plan
    request: Request
    analysis: AnalysisOptions
    console: Console
    lesion_in_dataset: bool = False
    #: By its key, what each planned fit will be once it is published; and the keys that are.
    planned: dict[str, Product] = field(default_factory=dict)
    published: set[str] = field(default_factory=set)
    #: What went wrong with the export. The plan's errors are those of the fits.
    refusals: list[DualresError] = field(default_factory=list)
    #: Images that may be another person's, and take the whole folder over with their first fit.
    successor: SubjectImages | None = None
    _lesions_before: dict[str, GivenLesion] = field(default_factory=dict)
    _renamed_sites: set[str] = field(default_factory=set)

    def key(self, job: Job) -> str:
        """That of a job's fit."""
        return self.folder.paths(f"{job.name}_desc-{self.analysis.options.model}").key

    def decided(self, job: Job) -> FitDecisions:
        """What a person has chosen for a job's fit."""
        return self.folder.decisions.of(self.key(job))

    def _name_cohorts(self) -> None:
        """Earlier releases left the cohort out of a fit's name. Its decisions go to the new one."""
        for job in (job for job in self.plan.jobs if "cohort" in job.entities):
            earlier = re.sub(r"_(cohort|res|den)-[^_]+", "", self.key(job))
            with suppress(DualresError):
                summary = load(self.folder.paths(earlier).path("summary"), Summary)
                if same_space(space_in(summary.images[0].files[0]), space_in(job.name)):
                    self.folder.decisions.name_cohort(earlier, self.key(job))
                    self._renamed_sites.add(site_of(earlier))

    def _take_given_lesion(self) -> None:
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
        """A lesion that was itself refused, and served no fit, does not replace the saved one.

        Return the sites where that is so.
        """
        folder = self.folder
        lesions = self.folder.decisions.lesions
        restored = []
        at_fault = {Path(e.file).resolve() for e in self.plan.errors if e.file and not e.may_pass}
        for site in set(map(site_of, self.planned)) - set(map(site_of, self.published)):
            if at_fault & {given.resolve(), folder.decisions.lesion_file(site, folder.root)}:
                del lesions[site]
                if before := self._lesions_before.get(site):
                    lesions[site] = before
                restored.append(site)
        return restored

    def _settle_lesion(self) -> None:
        """Say so if a given lesion is not saved: it was refused, or no fit was planned for it."""
        if self.lesion_in_dataset or not (given := self.analysis.options.lesion_mask):
            return
        refused = []
        if isinstance(given, Path):
            refused = self._restore_refused_lesions(for_subject(given, self.folder.label))
        unplanned = set(map(site_of, self._asked_for())) - set(map(site_of, self.planned))
        if refused or unplanned or not self.planned:
            self.console.warn([NOT_SAVED], self.folder.name)

    def _with_decided_lesion(self, job: Job) -> Job:
        """A lesion that is given now must suit the fit. An earlier one only warns if not."""
        given = self.analysis.options.lesion_mask
        site = site_of(job.name)
        if not (lesion := self.folder.decisions.lesions.get(site)):
            return job
        mask = self.folder.decisions.lesion_file(site, self.folder.root)
        if isinstance(given, Path) and not is_dicom(path := for_subject(given, self.folder.label)):
            mask = path  # So that a message names the user's own file.
        passed_over = [lesion_kept(lesion, job.lesion.mask.name)] if job.lesion.mask else []
        notices = [*lesion.notices, *passed_over]
        return job.with_lesion(FoundLesion(mask, None, notices, required=bool(given)))

    def _overrule_decisions(self) -> None:
        for job in self.plan.jobs:
            if lost := self.folder.decisions.overrule(self.key(job), self.analysis.given):
                text = f"This run's options replace the saved {' and '.join(lost)}."
                self.console.warn([text], job.name)
            self.decided(job).applied_to(self.analysis.options)  # Refuses values that clash.

    def _product(self, job: Job) -> Product:
        decided = site_of(job.name) in self.folder.decisions.lesions and not self.lesion_in_dataset
        found = [] if decided else list(filter(None, [job.lesion.mask, job.lesion.transform]))
        origin = origin_of(self.folder, job, self.request, self.analysis, found)
        given = [name for name in FILE_OPTIONS if self.analysis.given.get(name)]
        return self.folder.as_decided(self.key(job), Product(origin, given_files=given))

    def _asked_for(self) -> list[str]:
        """The keys of the fits that this run should renew, whether or not it has jobs for them."""
        selection = self.plan.selection
        model = self.analysis.options.model
        own = (names for names in map(self.folder.paths, self.folder.keys) if names.model == model)
        return [names.key for names in own if selection and _was_asked_for(names, selection)]

    def begin(self) -> None:
        """Settle the decisions, and withdraw each fit that this run would not make alike."""
        self._name_cohorts()
        self._lesions_before = dict(self.folder.decisions.lesions)
        if not self.lesion_in_dataset:
            self._take_given_lesion()
            self.plan.jobs = list(map(self._with_decided_lesion, self.plan.jobs))
        self._overrule_decisions()
        self.planned = {self.key(job): self._product(job) for job in self.plan.jobs}
        fits = self.folder.manifest.fits
        for key in {*self._asked_for(), *self.planned}:
            stored = fits.get(key)
            planned = self.planned.get(key)
            if planned:
                kept = keep_edited(self.folder.paths(key), self.folder.record("edited"), stored)
                self.console.warn(kept, self.folder.name)
            if stored and not (planned and planned.origin == stored.origin):
                stored.withdrawn = "unfinished"
            elif planned and not stored:
                fits[key] = Product(planned.origin, withdrawn="unfinished")
        self.folder.save()
        post_standing(self.folder)

    def publish(self, job: Job, results: Results, provenance: Provenance) -> None:
        """Put a fit in place. It is not current until `end`, since a second pass may replace it."""
        if self.successor:
            hand_over(self.folder, self.successor)
            self.successor = None
        key = self.key(job)
        names = self.folder.paths(key)
        product = replace(self.planned[key], withdrawn="unfinished")
        self.folder.publish_fit(names, as_derivatives(results, names, provenance), product)
        self.published.add(key)
        self._tell_verdict(job, names.path("summary"))

    def _tell_verdict(self, job: Job, summary_file: Path) -> None:
        """At once, since the patient may still be in the scanner."""
        from ..reports.findings.briefing import verdict_of  # Slow to import.

        self.console.conclude(summary_file, job.name)
        self.console.say(f"{job.name}: Did it work? {verdict_of(load(summary_file, Summary))[1]}.")

    def _carried_over(self, failures: list[Failure]) -> list[Failure]:
        """The earlier failures that this run did not go over."""
        selection = self.plan.selection
        return [
            failure
            for failure in failures
            if not (
                selection and selection.takes_in({"task": failure.task, "ses": failure.session})
            )
        ]

    def _settle_fits(self) -> None:
        """A fit outlasts a failure only if that may pass, and nothing has changed since the fit."""
        manifest = self.folder.manifest
        errors = self.plan.errors
        failed_for_good = {error.task for error in errors if not error.may_pass}
        for key in {*self._asked_for(), *self.planned} & manifest.fits.keys():
            product = manifest.fits[key]
            if key in self.published:
                product.withdrawn = None
            elif not product.files:  # It was never made, and its failure stands for it.
                del manifest.fits[key]
            elif product.withdrawn or failed_for_good & {None, entities_in(key).get("task")}:
                product.withdrawn = "not-renewed"
        for site in self._renamed_sites - set(map(site_of, manifest.fits)):
            self.folder.decisions.lesions.pop(site, None)
        failures = [*self._carried_over(manifest.failures), *map(Failure.of, errors)]
        manifest.failures = list(dict.fromkeys(failures))
        manifest.refusals = self._carried_over(manifest.refusals)
        if self.plan.selection:
            manifest.skipped = list(dict.fromkeys(map(str, self.plan.strays)))
            manifest.unassigned = self.plan.unassigned

    def _export(self, source: Path) -> None:
        """Export this run's fits. Another in the folder was not asked for."""
        from ..exam.exports import export_subject  # pydicom is slow to import.

        folder = self.folder
        keys = [n.key for n in folder.fits if n.key in self.planned]
        keys = [key for key in keys if key in self.published or not why_outdated(folder, key)]
        checked = self.analysis.options.check_placement
        threads = self.analysis.resources.nprocs
        try:
            done = export_subject(folder, keys, source, checked, threads)
        except DualresError as error:
            self.refusals.append(error)
            return
        self.refusals += done.refused
        self.console.warn(done.warnings, folder.name)
        where = folder.place(folder.export)
        self.console.say(f"{folder.name}: {len(done.files)} DICOM files in {where}")

    def end(self) -> None:
        """Record how the run went, export its fits, and renew the page."""
        folder = self.folder
        manifest = self.folder.manifest
        self._settle_lesion()
        self._settle_fits()
        folder.save()
        if self.request.dicom and self.published:
            self._export(for_subject(self.request.dicom, folder.label))
        refusals = [*manifest.refusals, *map(Failure.of, self.refusals)]
        manifest.refusals = list(dict.fromkeys(refusals))
        folder.save()
        if page := write_subject_report(folder, self.analysis.resources.nprocs):
            self.console.say(str(page))
        warn_of_standing(folder, self.console)
