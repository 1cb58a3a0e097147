"""FreeSurfer's numbers of the brain's parts, its names for them, and a radiologist's."""

import re
from collections.abc import Mapping

import numpy as np

from ..geometry.grids import Array

#: Desikan and Killiany's cortex, from 1001 on the left and from 2001 on the right.
_GYRI = {
    1: ("bankssts", "banks of the superior temporal sulcus"),
    2: ("caudalanteriorcingulate", "caudal anterior cingulate gyrus"),
    3: ("caudalmiddlefrontal", "posterior middle frontal gyrus"),
    5: ("cuneus", "cuneus"),
    6: ("entorhinal", "entorhinal cortex"),
    7: ("fusiform", "fusiform gyrus"),
    8: ("inferiorparietal", "inferior parietal cortex (angular gyrus)"),
    9: ("inferiortemporal", "inferior temporal gyrus"),
    10: ("isthmuscingulate", "isthmus of the cingulate gyrus"),
    11: ("lateraloccipital", "lateral occipital cortex"),
    12: ("lateralorbitofrontal", "lateral orbitofrontal cortex"),
    13: ("lingual", "lingual gyrus"),
    14: ("medialorbitofrontal", "medial orbitofrontal cortex"),
    15: ("middletemporal", "middle temporal gyrus"),
    16: ("parahippocampal", "parahippocampal gyrus"),
    17: ("paracentral", "paracentral lobule"),
    18: ("parsopercularis", "inferior frontal gyrus (pars opercularis)"),
    19: ("parsorbitalis", "inferior frontal gyrus (pars orbitalis)"),
    20: ("parstriangularis", "inferior frontal gyrus (pars triangularis)"),
    21: ("pericalcarine", "pericalcarine cortex"),
    22: ("postcentral", "postcentral gyrus"),
    23: ("posteriorcingulate", "posterior cingulate gyrus"),
    24: ("precentral", "precentral gyrus"),
    25: ("precuneus", "precuneus"),
    26: ("rostralanteriorcingulate", "rostral anterior cingulate gyrus"),
    27: ("rostralmiddlefrontal", "anterior middle frontal gyrus"),
    28: ("superiorfrontal", "superior frontal gyrus"),
    29: ("superiorparietal", "superior parietal lobule"),
    30: ("superiortemporal", "superior temporal gyrus"),
    31: ("supramarginal", "supramarginal gyrus"),
    32: ("frontalpole", "frontal pole"),
    33: ("temporalpole", "temporal pole"),
    34: ("transversetemporal", "transverse temporal gyrus"),
    35: ("insula", "insula"),
}
#: Other parts, by their left and right numbers. One in the middle has the same twice.
_OTHERS = {
    (2, 41): ("Cerebral-White-Matter", "white matter"),
    (4, 43): ("Lateral-Ventricle", ""),
    (5, 44): ("Inf-Lat-Vent", ""),
    (7, 46): ("Cerebellum-White-Matter", "cerebellum"),
    (8, 47): ("Cerebellum-Cortex", "cerebellum"),
    (10, 49): ("Thalamus", "thalamus"),
    (11, 50): ("Caudate", "caudate nucleus"),
    (12, 51): ("Putamen", "putamen"),
    (13, 52): ("Pallidum", "pallidum"),
    (17, 53): ("Hippocampus", "hippocampus"),
    (18, 54): ("Amygdala", "amygdala"),
    (26, 58): ("Accumbens-area", "nucleus accumbens"),
    (28, 60): ("VentralDC", "ventral diencephalon"),
    (14, 14): ("3rd-Ventricle", ""),
    (15, 15): ("4th-Ventricle", ""),
    (16, 16): ("Brain-Stem", "brainstem"),
    (85, 85): ("Optic-Chiasm", ""),
}
#: Of Destrieux's cortex, from 11101 and 12101, the parts that the regions of laterality have.
_DESTRIEUX = {
    3: "G_and_S_paracentral",
    12: "G_front_inf-Opercular",
    14: "G_front_inf-Triangul",
    26: "G_pariet_inf-Supramar",
    28: "G_postcentral",
    29: "G_precentral",
    34: "G_temp_sup-Lateral",
    36: "G_temp_sup-Plan_tempo",
    38: "G_temporal_middle",
    46: "S_central",
    74: "S_temporal_sup",
}
WHITE_MATTER = 2, 41
#: The left and the right tissue whose name is withheld.
UNNAMED = 1000, 2000

_PARTS = {
    start + number: (f"ctx-{short}-{own}", f"{side} {plain}")
    for start, short, side in ((1000, "lh", "left"), (2000, "rh", "right"))
    for number, (own, plain) in _GYRI.items()
}
for (_left, _right), (_own, _plain) in _OTHERS.items():
    _PARTS[_left] = f"Left-{_own}", _plain and f"left {_plain}"
    _PARTS[_right] = f"Right-{_own}", _plain and f"right {_plain}"
    if _left == _right:
        _PARTS[_left] = _own, _plain
#: By the numbers of aparc+aseg: FreeSurfer's names, and plain ones of all but fluid.
NAMES = {number: own for number, (own, _) in _PARTS.items()}
PLAIN = {number: plain for number, (_, plain) in _PARTS.items() if plain}
#: The same for our own labels, which may be withheld.
OUR_NAMES = NAMES | dict(zip(UNNAMED, ("ctx-lh-unknown", "ctx-rh-unknown"), strict=True))
OUR_PLAIN = PLAIN | dict(zip(UNNAMED, ("left unnamed tissue", "right unnamed tissue"), strict=True))
#: The named tissue that is neither cortex nor the white matter under it.
GREY = [number for number in PLAIN if number < 1000 and number not in WHITE_MATTER]
#: The left number of each right one.
LEFT_OF = {right: left for left, right in _OTHERS} | {2000 + n: 1000 + n for n in _GYRI}


def _in_each_hemisphere(values: Array, start: int) -> list[Array]:
    """The numbers within each hemisphere, for a cortex that counts from ``start``."""
    return [values[(values > at) & (values < at + 900)] - at for at in (start, start + 1000)]


def is_cortex(labels: Array) -> Array:
    """Which labels are of a cortex, in any atlas that FreeSurfer has numbered."""
    return ((labels > 1000) & (labels < 3000) & (labels != 2000)) | (
        (labels > 11100) & (labels < 13000) & (labels != 12100)
    )


def has_ribbon(values: Array) -> bool:
    """Whether an image with these labels has a cortex that FreeSurfer numbered."""
    halves = (_in_each_hemisphere(values, start) for start in (1000, 11100))
    return any(min(map(len, both)) >= 3 for both in halves)


def names_by_number(values: Array) -> Mapping[int, str] | None:
    """The names, if ``values`` can only be those of aparc+aseg or of Destrieux's atlas.

    Other atlases count from 1001 too, but end at 17 networks or go on beyond 35 parts.
    """
    if all(len(own) >= 3 and 17 < own.max() <= 35 for own in _in_each_hemisphere(values, 1000)):
        return NAMES
    if all(len(own) >= 3 and 35 < own.max() <= 75 for own in _in_each_hemisphere(values, 11100)):
        sides = (11100, "lh"), (12100, "rh")
        return {at + n: f"ctx_{side}_{own}" for at, side in sides for n, own in _DESTRIEUX.items()}
    return None


def letters_of(name: str) -> str:
    """A name without what its spellings differ in.

    >>> letters_of("ctx_lh_G&S_paracentral") == letters_of("G and S paracentral")
    True
    """
    words = re.findall(r"[^\W_]+", name.lower())
    return "".join(word for word in words if word not in ("ctx", "lh", "rh", "and", "gyrus"))


def without_names(labels: Array, withheld: Array) -> Array:
    """The ``labels``, with `UNNAMED` for the cortex where it is ``withheld``."""
    result = labels.copy()
    own = labels[withheld]
    result[withheld] = np.where(is_cortex(own), np.where(own < UNNAMED[1], *UNNAMED), own)
    return result
