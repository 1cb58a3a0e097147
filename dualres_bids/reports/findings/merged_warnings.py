"""The warnings of all of a patient's tasks, merged so that each stands once."""

from collections import Counter
from collections.abc import Iterator, Sequence

from ...notices import HEADINGS, Code, Severity
from ...records.results import Result
from ..anatomy.scene import Scene, scenes_of
from .causes import Headline, headlines

#: A note with more wordings than this, as for many files, is given by its code's meaning instead.
_MOST_WORDINGS = 2


def scenes_with_unlike_lesions(results: Sequence[Result]) -> list[Scene]:
    """The scenes that have several lesion masks, or one that some task lacks."""

    def has_unlike_lesions(scene: Scene) -> bool:
        some_lack_it = not all(result.context.lesion for result in scene.results)
        return len(scene.lesions) > 1 or (len(scene.lesions) == 1 and some_lack_it)

    return list(filter(has_unlike_lesions, scenes_of(results)))


def _task_words(titles: Sequence[str], results: Sequence[Result]) -> str:
    is_all_of_several = len(titles) == len(results) and len(results) > 1
    return "All tasks" if is_all_of_several else "; ".join(titles)


def _cautions_across_tasks(results: Sequence[Result]) -> Iterator[tuple[str, Headline]]:
    """The cautions that show only when fits are compared, each after the titles of its tasks."""
    for scene in scenes_with_unlike_lesions(results):
        titles = "; ".join(result.title for result in scene.results)
        fault = "These do not share one lesion mask"
        in_full = f"{fault}; give each the same --lesion-mask."
        yield titles, Headline("caution", "", f"{fault}.", in_full)
    uses = Counter(result.colour for result in results)
    sharing_a_colour = [result.title for result in results if uses[result.colour] > 1]
    if sharing_a_colour:
        words = "There are so many tasks that colours repeat."
        yield "; ".join(sharing_a_colour), Headline("caution", "", words, words)


def merged_warnings(results: Sequence[Result]) -> dict[Severity, list[tuple[str, str]]]:
    """By severity, each warning in full, as a pair of its tasks and its message.

    Changes by hand are left out, since the report lists them apart.
    """
    titled_notices = [
        (result.title, notice)
        for result in results
        for notice in result.summary.notices
        if notice.code is not Code.CHANGED_BY_HAND
    ]
    distinct = {notice for _, notice in titled_notices}
    wordings = Counter(notice.code for notice in distinct)
    titles_by_warning: dict[tuple[Severity, str], list[str]] = {}
    for title, notice in titled_notices:
        code = notice.code
        message = notice.message
        if code.severity == "note" and wordings[code] > _MOST_WORDINGS:
            message = f"{code.meaning[0].upper()}{code.meaning[1:]}."
        titles = titles_by_warning.setdefault((code.severity, message), [])
        if title not in titles:
            titles.append(title)

    warnings: dict[Severity, list[tuple[str, str]]] = {severity: [] for severity in HEADINGS}
    for (severity, message), titles in titles_by_warning.items():
        warnings[severity].append((_task_words(titles, results), message))
    for tasks, headline in _cautions_across_tasks(results):
        warnings["caution"].append((tasks, headline.in_full))
    return warnings


def merged_headlines(results: Sequence[Result]) -> dict[tuple[str, str], Headline]:
    """Each headline, keyed by its line on the opening screen: the tasks and runs, and the words."""
    titles_by_headline: dict[Headline, list[str]] = {}
    for result in results:
        notices = result.summary.notices
        runs_used = sum(len(image.files) for image in result.summary.images)
        runs_left_out = sum(notice.code is Code.FAILED_RUN_LEFT_OUT for notice in notices)
        for headline in headlines(notices, runs_used + runs_left_out):
            titles_by_headline.setdefault(headline, []).append(result.title)

    by_line = {}
    for headline, titles in titles_by_headline.items():
        runs = f" ({headline.runs})" if headline.runs else ""
        by_line[_task_words(titles, results) + runs, headline.words] = headline
    for tasks, headline in _cautions_across_tasks(results):
        by_line[tasks, headline.words] = headline
    return by_line
