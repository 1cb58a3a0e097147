"""What the name of a file or of a segment says of a lesion."""

import re
from collections.abc import Collection, Mapping
from typing import TypeVar

K = TypeVar("K")

_LESION = r"(?i:lesion|tumou?r|glio(blasto)?ma|meningioma|gbm)|(label|desc)-[Ll](?![A-Za-z0-9])"
#: With one of these, a word for a lesion names something else.
_BESIDE = (
    r"(?i)(no|non|not|without|minus|excl\w*|peri|contra|ipsi|para|extra)-?(lesion|tumou?r)"
    r"|brain|lesional|tumoral|filled|free|margin|dilat|inver"
)
_RELATED = (
    r"(?i)edema|cavity|resection|cavernoma|metastas|necrosis|stroke|infarct|cytoma|dysplasia"
    r"|(?<![a-z])(avm|gtv|fcd)(?![a-z])"
)
_ALONE = "(?i)(?<![a-z])(?:{})(?![a-z])"
#: A segment may also be called so. Radiotherapy's gross tumour volume is the visible tumour.
_SEGMENT = _ALONE.format(
    r"mass(?![\W_]*effect)|neoplasm|necrosis|gtv[pm]?|metastasis|cavernoma|avm"
)
#: Its clinical and planning target volumes have margins of healthy tissue.
_WITH_MARGIN = _ALONE.format("[cpi]tv|prv")
#: These belong to a lesion, if there is one.
_PART = "(?i)edema|" + _ALONE.format(r"core|(non.?)?enhanc\w*|necrotic|cyst\w*|cavity")[4:]
_HEALTHY = _ALONE.format(
    r"ventri\w*|vessels?|veins?|arter\w*|sinus\w*|skull|skin|bone|brain.?stem|csf|eyes?|tracts?"
    r"|brain|cortex|chiasm\w*|nerves?|(white|gr[ae]y).?matter|body|external|background"
)


def names_a_lesion(text: str) -> bool:
    """Whether the name of a file or a segment says that it is the lesion."""
    return bool(re.search(_LESION, text)) and not re.search(_BESIDE, text)


def hints_at_a_lesion(text: str) -> bool:
    """Whether such a name has any word for a lesion, or for what goes with one."""
    return any(re.search(words, text) for words in (_LESION, _RELATED))


def is_lesion_segment(name: str) -> bool:
    """Whether a segment or a mask of an exam is named as the lesion.

    >>> list(map(is_lesion_segment, ["Brain tumour", "GTV1", "PTV tumor", "Mass effect"]))
    [True, True, False, False]
    """
    name = re.sub(r"(?i)brain[\W_]*(?=tumo|lesion)", "", name)
    is_named = names_a_lesion(name) or re.search(_SEGMENT, name)
    return bool(is_named) and not re.search(_WITH_MARGIN, name) and not re.search(_BESIDE, name)


def lesion_segments(names: Mapping[K, str], coded: Collection[K] = ()) -> list[K]:
    """The segments named as the lesion, or failing any, those ``coded`` so; and their other parts.

    >>> lesion_segments({1: "Tumor", 2: "Ventricles", 3: "Oedema"})
    [1, 3]
    """
    named = [key for key, name in names.items() if is_lesion_segment(name)] or coded
    parts = [key for key, name in names.items() if re.search(_PART, name)]
    return [key for key in names if key in named or key in parts] if named else []


def may_be_lesion_segments(names: Mapping[K, str]) -> list[K]:
    """The same in a file that is known to hold the lesion. Else all but the healthy.

    >>> may_be_lesion_segments({1: "Segment_1", 2: "Ventricles"})
    [1]
    """
    unnamed = [key for key, name in names.items() if not re.search(_HEALTHY, name)]
    return lesion_segments(names) or unnamed
