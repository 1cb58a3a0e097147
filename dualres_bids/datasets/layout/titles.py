"""What a fit is called in plain words."""

import re
from contextlib import suppress

from ...errors import DualresError
from ...text import read_json
from .index import Entry, Index

#: How the words in the title of a language task start.
_LANGUAGE_STEMS = (
    *("langua", "langag", "sprach", "speech", "verb", "word", "sentence", "naming", "fluency"),
    *("story", "stories", "rhym", "reading", "listen", "semantic", "phono", "antonym", "synonym"),
    *("noun", "comprehen", "categor"),
)
#: A title with one of these words is of no language task, as "listening to music" is not.
_NOT_LANGUAGE_WORDS = {"music", "tone", "tones", "lip", "lips", "memory"}


def words_of(label: str) -> str:
    """A label as words.

    >>> words_of("nonLiving"), words_of("faceGtHouse"), words_of("SMA")
    ('non living', 'face against house', 'SMA')
    """
    label = re.sub(r"(?<=[a-z0-9])(Gt|Minus)(?=[A-Z0-9])", "Against", label)
    spaced = re.sub(r"(?<=[a-z0-9])([A-Z])(?=[a-z])", lambda match: f" {match[1].lower()}", label)
    return " ".join(spaced.replace("_", " ").split())


def run_in_words(stem: str) -> str:
    """What tells a run from the others of its task.

    >>> run_in_words("sub-01_ses-pre_task-motor_acq-highRes_run-02")
    'session pre high res run 2'
    """
    entities = dict(part.split("-", 1) for part in stem.split("_") if "-" in part)
    prefixes = {"ses": "session ", "acq": "", "ce": "", "dir": "", "run": "run ", "chunk": "slab "}
    labels = {key: entities[key].lstrip("0") or "0" for key in prefixes if key in entities}
    return " ".join(prefixes[key] + words_of(label) for key, label in labels.items())


def task_name(index: Index, entry: Entry) -> str | None:
    """The ``TaskName`` of a run's nearest sidecar that has one."""
    with suppress(DualresError):
        for sidecar in reversed(index.inherited(entry, "bold", ".json")):
            name = read_json(sidecar.path).get("TaskName")
            if isinstance(name, str) and name.strip() and not name.startswith("TODO"):
                return name
    return None


def sounds_like_language(title: str) -> bool:
    """Whether a title is that of a language task.

    >>> sounds_like_language("Verb generation"), sounds_like_language("Finger tapping")
    (True, False)
    >>> sounds_like_language("covert_naming"), sounds_like_language("silentWords")
    (True, True)
    """
    words = re.findall(r"\w+", words_of(title).lower())
    return _NOT_LANGUAGE_WORDS.isdisjoint(words) and any(
        word.startswith(_LANGUAGE_STEMS) for word in words
    )


def title_of(name: str, task: str | None = None, contrast: str | None = None) -> str:
    """The title of the app's fit ``name``. A typed ``task`` or ``contrast`` replaces its label.

    >>> title_of("sub-01_ses-pre_task-motor_space-T1w_contrast-leftHand")
    'Motor: left hand (session pre)'
    >>> title_of("sub-01_task-motor_contrast-fingerMinusTapping", contrast="finger-tapping")
    'Motor: finger-tapping'
    """
    entities = dict(part.split("-", 1) for part in name.split("_") if "-" in part)
    parts = [
        " ".join((task or "").split()) or words_of(entities.get("task", "")),
        " ".join((contrast or "").split()) or words_of(entities.get("contrast", "")),
    ]
    if parts[0] and parts[1].lower() in ("task", parts[0].lower()):
        parts.pop()
    title = ": ".join(filter(None, parts)) or name
    session = f" (session {entities['ses']})" if "ses" in entities else ""
    return title[0].upper() + title[1:] + session
