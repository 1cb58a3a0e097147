"""What an anatomical image is, by its name or by the description of its series."""

import re
from typing import Literal

Role = Literal["T1w", "contrast", "FLAIR", "T2w"]
#: The name of each role in reports, in the order in which the images are offered.
ROLE_WORDS: dict[Role, str] = {
    "contrast": "T1w with contrast",
    "FLAIR": "FLAIR",
    "T2w": "T2w",
    "T1w": "T1w",
}
#: An image with no thicker voxels shows the gyri in all three planes.
THIN_MM = 2.5

#: Makes a pattern match only as a whole word.
_WHOLE_WORD = "(?<![a-z])(?:{})(?![a-z])"
#: Words for contrast agent, in several languages.
_AGENT = r"gad[a-z]*|gd|dotarem|[ck]ontrast[a-z]*|km|mdc"
#: Words for "before" and "without", in several languages.
_WITHOUT = r"pre|before|without|w/?o|no|non|ohne|o\.|sans|sin|senza|sem|zonder"
#: Phrases such as "post-op" and "ses-pre", which say nothing of contrast agent.
_UNRELATED = (
    r"(?:pre|post)[\W_]*(?:op[a-z]*|surg[a-z]*|rt|radi[a-z]*|treat[a-z]*)"
    r"|(?<![a-z])(?:sub|ses)-[a-z0-9]+"
)
#: Phrases that say that no contrast agent was given.
_PLAIN = "|".join(
    [
        _WHOLE_WORD.format(rf"(?:{_WITHOUT})[\W_]*(?:{_AGENT}|ce?)|nativ[a-z]*|plain"),
        _WHOLE_WORD.format("ce-(?:none|no|pre)"),
        rf"\s-(?:{_AGENT}|c)(?![a-z])",
    ]
)
#: In a mask's name, these speak of its space or of the tissue, and not of the image under it.
_OF_THE_MASK = r"space-[a-z0-9]+|nativ[a-z]*|non[\W_]*ce|(non[\W_]*)?(contrast[\W_]*)?enhanc[a-z]*"
#: Phrases that say that contrast agent was given.
_ENHANCED = "|".join(
    [
        _WHOLE_WORD.format(rf"(?:post|t1w?)?(?:{_AGENT})|ce|t1w?ce?"),
        r"\+ ?c(?![a-z])|(?<![a-z])c ?\+",
    ]
)


def _states_contrast(text: str) -> bool | None:
    """Whether a name states outright that contrast agent was given; ``None`` if it is silent."""
    words = re.sub(_UNRELATED, " ", text.lower())
    is_plain = bool(re.search(_PLAIN, words))
    is_enhanced = bool(re.search(_ENHANCED, re.sub(_PLAIN, " ", words)))
    return None if is_plain == is_enhanced else is_enhanced


def says_contrast(text: str) -> bool | None:
    """Whether a series' description says that contrast agent was given; ``None`` if it is silent.

    >>> list(map(says_contrast, ["3D T1 pre-op +C", "T1 +C NO FS", "t1_postKM", "Ax T1 post"]))
    [True, True, True, True]
    >>> list(map(says_contrast, ["T1 pre Gd", "T1 senza mdc", "t1 -KM", "T1 pre", "ce-none"]))
    [False, False, False, False, False]
    >>> list(map(says_contrast, ["ses-post_T1w", "T1 post RT", "T1 non-FS"]))
    [None, None, None]
    """
    stated = _states_contrast(text)
    if stated is not None:
        return stated
    words = re.sub(_UNRELATED, " ", text.lower())
    has_pre = bool(re.search(_WHOLE_WORD.format("pre"), words))
    has_post = bool(re.search(_WHOLE_WORD.format("post"), words))
    return None if has_pre == has_post else has_post


def _weighting(text: str) -> Role | None:
    """The weighting that a name gives, if any. A T1-weighted FLAIR counts as a T1w image."""
    words = re.sub(_UNRELATED, " ", text.lower())
    if re.search(r"(?<![a-z])t1|mp.?rage", words):
        return "T1w"
    if re.search(r"flair|dark.?fluid|(?<![a-z])da.fl", words):
        return "FLAIR"
    return "T2w" if re.search(r"(?<![a-z])t2", words) else None


def role_in(text: str) -> Role | None:
    """The role of an image with this name.

    >>> [role_in(name) for name in ("sub-1_ce-gad_T1w.nii", "Ax T2 FLAIR", "Sag T1 FLAIR", "x.nii")]
    ['contrast', 'FLAIR', 'T1w', None]
    """
    suffix = re.search(r"_(T1w|UNIT1|FLAIR|T2w)\.", text)
    weighting = _weighting(suffix[1].removeprefix("UNI") if suffix else text)
    is_enhanced = weighting in ("T1w", None) and says_contrast(text)
    return "contrast" if is_enhanced else weighting


def roles_for_mask(name: str) -> list[Role]:
    """The roles that the image under a mask may have, by the mask's name. Empty means any.

    >>> [roles_for_mask(name) for name in ("pre-op_t1ce.nii", "tumour_T1.nii", "lesion_post.nii")]
    [['contrast'], ['T1w', 'contrast'], []]
    >>> any(map(roles_for_mask, ["lesion_native.nii", "tumour_nonCE.nii", "space-T1w_roi.nii"]))
    False
    """
    words = re.sub(_OF_THE_MASK, " ", name.lower())
    weighting = _weighting(words)
    is_enhanced = _states_contrast(words)
    if weighting == "T2w":  # A FLAIR is often called T2.
        return ["T2w"] if "t2w" in words else ["T2w", "FLAIR"]
    if weighting == "FLAIR":
        return ["FLAIR"]
    if is_enhanced:
        return ["contrast"]
    if is_enhanced is False and (weighting or "plain" in words):
        return ["T1w"]
    return ["T1w", "contrast"] if weighting else []
