"""What a planned fit will be made from, as the manifest records it."""

from pathlib import Path

from ..datasets.layout.index import ANY_IMAGES, Index
from ..datasets.layout.paths import for_subject
from ..datasets.pairing import Job, Plan
from ..exam.dataset import read_import
from ..exam.decisions import DECIDABLE, decidable
from ..exam.folder import SubjectFolder
from ..exam.identity import SubjectImages
from ..exam.manifest import FromImport, Origin
from ..files import digest_of_values
from ..version import full_version
from .settings import AnalysisOptions, Request


def images_of(subject: str, plan: Plan, index: Index) -> SubjectImages:
    """The runs and the anatomical images by which a subject is told from anyone else."""

    def by_name(paths: list[Path]) -> dict[str, Path]:
        roots = sorted(index.roots, key=lambda root: -len(root.parts))
        pairs = ((path, next((r for r in roots if path.is_relative_to(r)), None)) for path in paths)
        return {path.relative_to(root).as_posix(): path for path, root in pairs if root}

    runs = [each.run.path for job in plan.jobs for each in job.runs]
    anatomies = [job.anatomy.image for job in plan.jobs if job.anatomy.image]
    # A raw image outlasts all that other tools make of it.
    anatomies += [e.path for e in index.files(subject, "T1w", ANY_IMAGES) if not e.get("space")]
    return SubjectImages(by_name(runs), by_name(anatomies), index.roots)


def _from_import(folder: SubjectFolder, job: Job) -> FromImport | None:
    root = job.runs[0].run.entry.root
    task = job.entities.get("task", "")
    if not (record := read_import(root, folder.label)):
        return None
    return FromImport(folder.place(root), task, record.tasks.get(task, ""), record.lesion)


def _settings(folder: SubjectFolder, job: Job, request: Request, analysis: AnalysisOptions) -> str:
    """The digest of all that decides a fit, but for its files and what a person can overrule."""
    options = {name: v for name, v in vars(analysis.options).items() if name not in DECIDABLE}
    del options["lesion_mask"]
    for name, value in options.items():
        if isinstance(value, Path):
            options[name] = [*folder.digests_of([for_subject(value, folder.label)]).values()]
    runs = [(each.run.weights, each.run.dof, each.run.space) for each in job.runs]
    asked = request.dof, bool(request.space), request.language, job.language, job.function
    return digest_of_values(
        options, vars(analysis.first_level), vars(analysis.raw), runs, asked, full_version()
    )


def origin_of(
    folder: SubjectFolder,
    job: Job,
    request: Request,
    analysis: AnalysisOptions,
    found_lesion: list[Path],
) -> Origin:
    """That of a job. ``found_lesion`` has the files of the dataset's lesion, if that is used."""
    return Origin(
        title=job.title,
        options=decidable(analysis.options) | {"handedness": job.handedness},
        settings=_settings(folder, job, request, analysis),
        inputs=folder.digests_of(job.files),
        found_lesion=folder.digests_of(found_lesion),
        anatomy=folder.place(job.anatomy.image) if job.anatomy.image else None,
        imported=_from_import(folder, job),
    )
