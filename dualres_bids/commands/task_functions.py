"""Give each job the brain function that ``--function`` names for it, and the handedness."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..clinical.functions import function_of
from ..datasets.design.contrasts import same_name
from ..datasets.layout.participants import handedness_in
from ..datasets.pairing import Job
from ..errors import ParameterError
from .settings import AnalysisOptions, Request


def functions_from(texts: Sequence[str]) -> dict[str, str]:
    """Parse ``--function`` into the functions by the name of their contrast or task.

    >>> functions_from(["left=left-hand", "verbs = language"])
    {'left': 'left-hand', 'verbs': 'language'}
    """
    functions: dict[str, str] = {}
    for text in texts:
        name, _, function = (part.strip() for part in text.partition("="))
        if not (name and function):
            raise ParameterError(
                f"--function {text!r} does not say which contrast maps what; write "
                "CONTRAST=FUNCTION or TASK=FUNCTION, such as tapping=right-hand."
            )
        function_of(function)  # Refuses an unknown one.
        if any(same_name(name, other) for other in functions):
            raise ParameterError(f"--function names {name} twice; give it one function.")
        functions[name] = function
    return functions


def _is_called(job: Job, entity: str, name: str) -> bool:
    """Whether ``name`` spells the job's label for an ``entity``, which is task or contrast."""
    label = job.entities.get(entity)
    spellings = name, name.removeprefix(f"{entity}-").replace("-", " ")
    return bool(label and any(same_name(label, spelling) for spelling in spellings))


def _function_for(job: Job, request: Request) -> str | None:
    """Return the function that was given for a job's contrast, or else for its task."""
    for entity in ("contrast", "task"):
        for name, function in request.functions.items():
            if _is_called(job, entity, name):
                return function
    return None


def with_function_and_handedness(
    job: Job, request: Request, analysis: AnalysisOptions, roots: Sequence[Path]
) -> Job:
    """Return the job with its function, and with the patient's handedness.

    The handedness is from the first of ``roots`` whose participants.tsv gives a handedness or a
    warning.
    """
    readings = (handedness_in(root, job.entities["sub"]) for root in roots)
    handedness, table_notices = next((reading for reading in readings if any(reading)), (None, []))
    notices = list(job.notices)
    if not analysis.options.handedness:  # Otherwise the table is overruled.
        notices += table_notices
    function = _function_for(job, request)
    return replace(job, function=function, handedness=handedness, notices=notices)


def unused_functions(jobs: Sequence[Job], request: Request) -> list[str]:
    """Return a sentence for each name in ``--function`` that no job has."""
    return [
        f"--function {name} is no task or contrast."
        for name in request.functions
        if not any(_is_called(job, entity, name) for job in jobs for entity in ("contrast", "task"))
    ]
