"""What a planned fit will be made from, as the manifest records it."""

from collections.abc import Sequence
from pathlib import Path

from ..datasets.layout.index import ANY_IMAGES, Index
from ..datasets.layout.paths import for_subject
from ..datasets.pairing import Job, Plan
from ..exam.decisions import DECIDABLE, decidable
from ..exam.folder import SubjectFolder
from ..exam.identity import SubjectImages
from ..exam.manifest import FromImport, Origin
from ..exam.raw_subject import read_import
from ..files import digest_of_values
from ..version import full_version
from .settings import AnalysisOptions, Request


def _by_path_in_dataset(images: list[Path], roots: Sequence[Path]) -> dict[str, Path]:
    """Return each image by its path in the innermost dataset that has it, if any has."""
    innermost_first = sorted(roots, key=lambda root: -len(root.parts))
    by_path = {}
    for image in images:
        root = next((root for root in innermost_first if image.is_relative_to(root)), None)
        if root:
            by_path[image.relative_to(root).as_posix()] = image
    return by_path


def images_of(subject: str, plan: Plan, index: Index) -> SubjectImages:
    """Return the runs and the anatomical images by which a subject is told from anyone else."""
    runs = [sized.run.path for job in plan.jobs for sized in job.runs]
    anatomies = [job.anatomy.image for job in plan.jobs if job.anatomy.image]
    # T1w images without a space entity count too, since a raw image stays the same when other
    # tools' derivatives are computed again.
    t1w_entries = index.files(subject, "T1w", ANY_IMAGES)
    anatomies += [entry.path for entry in t1w_entries if not entry.get("space")]
    roots = index.roots
    return SubjectImages(
        _by_path_in_dataset(runs, roots), _by_path_in_dataset(anatomies, roots), roots
    )


def _from_import(folder: SubjectFolder, job: Job) -> FromImport | None:
    """Return the digests of the import that wrote a job's dataset, if an import did."""
    root = job.runs[0].run.entry.root
    task = job.entities.get("task", "")
    if not (record := read_import(root, folder.label)):
        return None
    return FromImport(folder.place(root), task, record.tasks.get(task, ""), record.lesion)


def _settings_digest(
    folder: SubjectFolder, job: Job, request: Request, analysis: AnalysisOptions
) -> str:
    """Digest all that decides a fit, but for its input files and what a person can overrule."""
    options = {
        name: value for name, value in vars(analysis.options).items() if name not in DECIDABLE
    }
    del options["lesion_mask"]
    for name, value in options.items():
        if isinstance(value, Path):
            options[name] = [*folder.digests_of([for_subject(value, folder.label)]).values()]
    runs = [(sized.run.weights, sized.run.dof, sized.run.space) for sized in job.runs]
    requested = request.dof, bool(request.space), request.language, job.language, job.function
    return digest_of_values(
        options, vars(analysis.first_level), vars(analysis.raw), runs, requested, full_version()
    )


def origin_of(
    folder: SubjectFolder,
    job: Job,
    request: Request,
    analysis: AnalysisOptions,
    found_lesion: list[Path],
) -> Origin:
    """Return what a job's fit will be made from.

    ``found_lesion`` has the files of the dataset's lesion, if the fit is to use that.
    """
    return Origin(
        title=job.title,
        options=decidable(analysis.options) | {"handedness": job.handedness},
        settings=_settings_digest(folder, job, request, analysis),
        inputs=folder.digests_of(job.files),
        found_lesion=folder.digests_of(found_lesion),
        anatomy=folder.place(job.anatomy.image) if job.anatomy.image else None,
        imported=_from_import(folder, job),
    )
