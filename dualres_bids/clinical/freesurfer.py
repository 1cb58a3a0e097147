"""FreeSurfer's label numbers, with its names for them and the names that a radiologist uses."""

import re
from collections.abc import Mapping

import numpy as np

from ..geometry.grids import Array

#: The number of a left gyrus in aparc+aseg is this plus its key in `_GYRI`.
LEFT_CORTEX = 1000
#: The number of a right gyrus in aparc+aseg is this plus its key in `_GYRI`.
RIGHT_CORTEX = 2000
#: The number of a left part of Destrieux's atlas is this plus its key in `_DESTRIEUX`.
_LEFT_DESTRIEUX = 11100
#: The number of a right part of Destrieux's atlas is this plus its key in `_DESTRIEUX`.
_RIGHT_DESTRIEUX = 12100

#: FreeSurfer's name and the plain name of each gyrus of the Desikan-Killiany atlas.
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
#: Both names of each part that is not cerebral cortex, by its left and its right number. A part on
#: the midline has one number twice. Fluid and the chiasm have no plain name.
_NON_CORTICAL = {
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
#: The names of those parts of Destrieux's atlas that belong to a region of laterality.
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
#: The numbers of the left and the right cerebral white matter.
WHITE_MATTER = 2, 41
#: The numbers of left and right cortex whose name is withheld, which FreeSurfer calls "unknown".
UNNAMED = LEFT_CORTEX, RIGHT_CORTEX


def _names_of_parts() -> dict[int, tuple[str, str]]:
    """FreeSurfer's name and the plain name of each number of aparc+aseg, both with the side."""
    parts = {}
    for base, hemisphere, side in ((LEFT_CORTEX, "lh", "left"), (RIGHT_CORTEX, "rh", "right")):
        for number, (name, plain) in _GYRI.items():
            parts[base + number] = f"ctx-{hemisphere}-{name}", f"{side} {plain}"
    for (left, right), (name, plain) in _NON_CORTICAL.items():
        if left == right:
            parts[left] = name, plain
        else:
            parts[left] = f"Left-{name}", f"left {plain}" if plain else ""
            parts[right] = f"Right-{name}", f"right {plain}" if plain else ""
    return parts


_PARTS = _names_of_parts()
#: FreeSurfer's name of each number of aparc+aseg.
NAMES = {number: name for number, (name, _) in _PARTS.items()}
#: The plain name of each number of aparc+aseg that has one.
PLAIN = {number: plain for number, (_, plain) in _PARTS.items() if plain}
#: FreeSurfer's names for the labels that we write, which include `UNNAMED`.
OUR_NAMES = NAMES | {LEFT_CORTEX: "ctx-lh-unknown", RIGHT_CORTEX: "ctx-rh-unknown"}
#: The plain names for the labels that we write, which include `UNNAMED`.
OUR_PLAIN = PLAIN | {LEFT_CORTEX: "left unnamed tissue", RIGHT_CORTEX: "right unnamed tissue"}
#: The numbers of the named tissue that is neither cerebral cortex nor the white matter under it.
SUBCORTICAL = [number for number in PLAIN if number < LEFT_CORTEX and number not in WHITE_MATTER]
#: The number of the left partner of each part on the right.
LEFT_OF = {right: left for left, right in _NON_CORTICAL} | {
    RIGHT_CORTEX + number: LEFT_CORTEX + number for number in _GYRI
}


def _parcels(values: Array, base: int) -> Array:
    """The ``values`` that number a hemisphere's cortex from ``base``, less that base."""
    return values[(values > base) & (values < base + 900)] - base


def is_cortex(labels: Array) -> Array:
    """Which labels are of a cortex, in any atlas that FreeSurfer has numbered."""
    like_desikan = (labels > LEFT_CORTEX) & (labels < 3000) & (labels != RIGHT_CORTEX)
    like_destrieux = (labels > _LEFT_DESTRIEUX) & (labels < 13000) & (labels != _RIGHT_DESTRIEUX)
    return like_desikan | like_destrieux


def _has_cortex(values: Array, bases: tuple[int, int]) -> bool:
    """Whether the distinct ``values`` have at least three parcels from each of the ``bases``."""
    return all(len(_parcels(values, base)) >= 3 for base in bases)


def has_ribbon(values: Array) -> bool:
    """Whether an image with these distinct labels has a cortex that FreeSurfer numbered."""
    return _has_cortex(values, (LEFT_CORTEX, RIGHT_CORTEX)) or _has_cortex(
        values, (_LEFT_DESTRIEUX, _RIGHT_DESTRIEUX)
    )


def names_by_number(values: Array) -> Mapping[int, str] | None:
    """The names of the distinct labels ``values``, if they must be aparc+aseg's or Destrieux's.

    Other atlases count from 1001 too, but end at 17 networks or go on beyond 35 parts.
    """

    def is_atlas(bases: tuple[int, int], above: int, up_to: int) -> bool:
        if not _has_cortex(values, bases):
            return False
        return all(above < _parcels(values, base).max() <= up_to for base in bases)

    if is_atlas((LEFT_CORTEX, RIGHT_CORTEX), above=17, up_to=35):
        return NAMES
    if is_atlas((_LEFT_DESTRIEUX, _RIGHT_DESTRIEUX), above=35, up_to=75):
        return {
            base + number: f"ctx_{hemisphere}_{name}"
            for base, hemisphere in ((_LEFT_DESTRIEUX, "lh"), (_RIGHT_DESTRIEUX, "rh"))
            for number, name in _DESTRIEUX.items()
        }
    return None


def letters_of(name: str) -> str:
    """A key by which to compare names: their letters and digits, without case or filler words.

    >>> letters_of("ctx_lh_G&S_paracentral") == letters_of("G and S paracentral")
    True
    """
    words = re.findall(r"[^\W_]+", name.lower())
    return "".join(word for word in words if word not in ("ctx", "lh", "rh", "and", "gyrus"))


def without_names(labels: Array, withheld: Array) -> Array:
    """A copy of ``labels`` in which the cortex is `UNNAMED` wherever ``withheld`` is true."""
    result = labels.copy()
    original = labels[withheld]
    unnamed = np.where(original < RIGHT_CORTEX, LEFT_CORTEX, RIGHT_CORTEX)
    result[withheld] = np.where(is_cortex(original), unnamed, original)
    return result
