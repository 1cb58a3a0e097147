"""What an anatomical image is, by its name or by the description of its series."""

import re
from typing import Literal

Role = Literal["T1w", "contrast", "FLAIR", "T2w"]
#: How the reports call each, in the order in which they are offered.
ROLE_WORDS: dict[Role, str] = {
    "contrast": "T1w with contrast",
    "FLAIR": "FLAIR",
    "T2w": "T2w",
    "T1w": "T1w",
}
#: An image with no thicker voxels shows the gyri in all three planes.
THIN_MM = 2.5

_ALONE = "(?<![a-z])(?:{})(?![a-z])"
_AGENT = r"gad[a-z]*|gd|contrast|contraste|km|mdc|ce|t1w?ce?|t1w?gd|post(?:gad[a-z]*|contrast|gd)?"
_WITH_AGENT = _ALONE.format(_AGENT) + r"|\+ ?c(?![a-z])|(?<![a-z])c ?\+"
_WITHOUT = r"pre(?:gad[a-z]*|contrast|gd)?|nativ[a-z]*|plain|no|non|without|w/?o|ohne|sans|sin"
_NOT_THE_AGENT = r"post[\W_]*op[a-z]*|(?<![a-z])(?:sub|ses)-[a-z0-9]+"


def says_contrast(text: str) -> bool | None:
    """Whether a name says that contrast agent was given; ``None`` if it is silent.

    >>> [says_contrast(name) for name in ("t1_mprage+C", "T1 pre Gd", "ses-post_T1w")]
    [True, False, None]
    """
    text = re.sub(_NOT_THE_AGENT, " ", text.lower())
    if re.search(_ALONE.format(_WITHOUT), text):
        return False
    return True if re.search(_WITH_AGENT, text) else None


def role_in(text: str) -> Role | None:
    """The role that a name speaks of. A T1-weighted FLAIR is a T1w image.

    >>> [role_in(name) for name in ("sub-1_ce-gad_T1w.nii", "Ax T2 FLAIR", "Sag T1 FLAIR", "x.nii")]
    ['contrast', 'FLAIR', 'T1w', None]
    """
    words = re.sub(_NOT_THE_AGENT, " ", text.lower())
    if not re.search(r"(?<![a-z])t1|mp.?rage", words):
        if re.search(r"flair|dark.?fluid|(?<![a-z])da.fl", words):
            return "FLAIR"
        if re.search(r"(?<![a-z])t2", words):
            return "T2w"
        return "contrast" if says_contrast(text) else None
    return "contrast" if says_contrast(text) else "T1w"
