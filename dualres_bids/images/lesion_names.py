"""What the name of a file or of a segment says of a lesion."""

import re
from collections.abc import Collection, Mapping
from typing import Literal, TypeVar

from ..text import as_word

K = TypeVar("K")

#: The words and BIDS entities that name a lesion.
_LESION = r"(?i:lesion|tumou?r|glio(blasto)?ma|meningioma|gbm)|(label|desc)-[Ll](?![A-Za-z0-9])"
#: With one of these, a word for a lesion names something else, as in "peritumoral".
_NOT_THE_LESION = (
    r"(?i)(no|non|not|without|minus|excl\w*|peri|contra|ipsi|para|extra)-?(lesion|tumou?r)"
    r"|brain|lesional|tumoral|filled|free|margin|dilat|inver"
)
#: Words that hint at a lesion in a file's name, without naming it for sure.
_RELATED = (
    r"(?i)edema|cavity|resection|cavernoma|metastas|necrosis|stroke|infarct|cytoma|dysplasia"
    r"|(?<![a-z])(avm|gtv|fcd)(?![a-z])"
)
#: More words that name a segment as the lesion. Radiotherapy's GTV is the visible tumour.
_DIAGNOSIS = as_word(
    r"mass(?![\W_]*effect)|neoplasm|gtv[pm]?|metasta\w+|mets?|avm|malformation|dysplasia|dnet"
    r"|[lh]gg|\w*(cyt|blast|ependym|lymph|schwann|neurin|aden|cavern|angi|hamart|carcin)oma"
)
#: Words for an outline that includes healthy tissue, as a clinical or planning target volume does.
_WITH_MARGIN = (
    as_word(r"[cpi]tv|prv|ring(?![\W_]*enhanc)|margin|expanded|gtv *\+ *\d+|gtv[\W_]+\d+ *mm")
    + r"|\+ *[\d.]+ *[mc]m"
)
#: Words for a part of a lesion, which counts if the file has a lesion.
_PART = as_word(r"\w*edema|core|(non.?)?enhanc\w*|necro\w+|cyst\w*|cavity")
#: Words for healthy structures.
_HEALTHY = as_word(
    r"ventri\w*|vessels?|veins?|arter\w*|sinus\w*|skull|skin|bone|brain.?stem|csf|eyes?|tracts?"
    r"|brain|cortex|chiasm\w*|nerves?|(white|gr[ae]y).?matter|body|external|background"
    r"|oral|nasal|cst|corticospinal|arcuate|fascicul\w+|radiations?"
)
#: What stands between an organ and the lesion that is taken out of it, as in Brain-GTV.
_MINUS = r"[\W_]*(gtv|(minus|sub|excl\w*?|w/?o|without|no|not|less)[\W_]|\s-\s)"
#: Words that make a segment healthy even if its name has the lesion too, as in "vein near tumour".
_ADJACENT = as_word(r"vessels?|veins?|arter(y|ies)|tracts?|cst|near")


def names_a_lesion(text: str) -> bool:
    """Whether the name of a file or a segment says that it is the lesion."""
    return bool(re.search(_LESION, text)) and not re.search(_NOT_THE_LESION, text)


def hints_at_a_lesion(text: str) -> bool:
    """Whether the name of a file or a segment has any word for a lesion, or a related one."""
    return any(re.search(words, text) for words in (_LESION, _RELATED))


def _kind_of(name: str) -> Literal["lesion", "part", "healthy", "unknown"]:
    """What a segment's name says that it is."""
    if any(re.search(words, name) for words in (_WITH_MARGIN, _HEALTHY + _MINUS, _ADJACENT)):
        return "healthy"
    # In "brainstem glioma", the brain only says where it is.
    words = re.sub(r"(?i)brain(.?stem)?[\W_]*(?=[a-z])(?!mask)", "", name)
    has_lesion_word = re.search(_LESION, words) or re.search(_DIAGNOSIS, words)
    if has_lesion_word and not re.search(_NOT_THE_LESION, words):
        return "lesion"
    if re.search(_PART, name) and not re.search(_HEALTHY, words):
        return "part"
    return "healthy" if has_lesion_word or re.search(_HEALTHY, name) else "unknown"


def is_lesion_segment(name: str) -> bool:
    """Whether a segment or a mask of an exam is named as the lesion.

    >>> list(map(is_lesion_segment, ["Brain metastasis", "GTV1", "Brainstem glioma", "necrosis"]))
    [True, True, True, True]
    >>> any(map(is_lesion_segment, ["PTV tumor", "GTV+5mm", "Mass effect", "brain minus tumour"]))
    False
    >>> any(map(is_lesion_segment, ["Brain-GTV", "Brain - tumor", "Brain w/o tumor", "Met vein"]))
    False
    >>> all(map(is_lesion_segment, ["Ring-enhancing tumor", "Met 8mm", "GTV1+2", "brain-tumour"]))
    True
    """
    kind = _kind_of(name)
    return kind == "lesion" or (kind == "part" and "necrosis" in name.lower())


def may_be_lesion_segments(names: Mapping[K, str], coded: Collection[K] = ()) -> list[K]:
    """The keys of the segments that make up the lesion, in a file that is known to hold one.

    They are those named as the lesion, or else those ``coded`` so, together with its parts. If
    there are none such, all but the healthy ones count.

    >>> may_be_lesion_segments({1: "Tumor", 2: "Ventricles", 3: "Oedema", 4: "Segment_4"})
    [1, 3]
    >>> may_be_lesion_segments({1: "Segment_1", 2: "Cavity_Oral", 3: "necrosis"})
    [1, 3]
    """
    kinds = {key: _kind_of(name) for key, name in names.items()}
    if "lesion" not in kinds.values():
        kinds |= {key: "lesion" for key in coded if kinds.get(key) == "unknown"}
    wanted = "lesion" if "lesion" in kinds.values() else "unknown"
    return [key for key, kind in kinds.items() if kind in (wanted, "part")]


def lesion_segments(names: Mapping[K, str], coded: Collection[K] = ()) -> list[K]:
    """The keys of the segments that make up the lesion, in a file that may hold none.

    There are none unless some segment is named or ``coded`` as the lesion.
    """
    is_coded = any(_kind_of(names[key]) != "healthy" for key in coded if key in names)
    has_lesion = is_coded or any(map(is_lesion_segment, names.values()))
    return may_be_lesion_segments(names, coded) if has_lesion else []
