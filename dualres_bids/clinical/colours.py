"""The colour of each task. It follows from the task's name, and not from its place in a list."""

import re
import zlib
from collections.abc import Mapping

Colour = tuple[int, int, int]

#: Bright on grey, and none near the lesion's green. Manifests store places in this list, and
#: earlier releases gave the first twelve in turn, so the order must stay.
PALETTE: list[Colour] = [
    (255, 72, 40), (255, 214, 0), (0, 190, 255), (255, 96, 224),
    (140, 110, 255), (255, 150, 60), (30, 90, 255), (190, 20, 90),
    (150, 95, 20), (255, 180, 190), (0, 125, 135), (100, 20, 180),
    (0, 255, 240), (215, 0, 255), (175, 175, 0), (255, 0, 120),
]  # fmt: skip
#: By the starts of the words that name it, a usual paradigm's colour; and that of its right side.
_PARADIGMS = {
    "foot|feet|toe|ankle": (5, 6),
    "tongue|lip|mouth": (3, 3),
    "hand|finger|fist|thumb|tapping": (0, 1),
    "verb|fluency|word gen|wordgen": (2, 2),
    "naming|name": (4, 4),
    "sentence|reading": (7, 7),
    "listen|story|stories|hearing|auditory": (12, 12),
    "visual|vision|checker": (10, 10),
}
#: Any other task has one of these, by the checksum of its name.
_OTHERS = 13, 15, 14, 8, 11, 9


def _of_paradigm(title: str) -> int | None:
    """The contrast, which follows the colon, tells more than the task before it."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", title).lower()
    parts = spaced.split(":")[::-1]
    sides = [side for part in parts for side in re.findall(r"\b(left|right)", part)]
    for part in parts:
        for starts, (usual, of_right) in _PARADIGMS.items():
            if re.search(rf"\b(left|right)?({starts})", part):
                return of_right if sides[:1] == ["right"] else usual
    return None


def preferred_colour(title: str) -> int:
    """The place in `PALETTE` of the task with this title.

    >>> preferred_colour("Hands: left"), preferred_colour("Finger tapping: rightHand")
    (0, 1)
    """
    if (colour := _of_paradigm(title)) is not None:
        return colour
    return _OTHERS[zlib.crc32(title.casefold().encode("utf-8", "replace")) % len(_OTHERS)]


def with_colours_for(titles: Mapping[str, str], given: Mapping[str, int]) -> dict[str, int]:
    """The colours that are ``given``, and one for each other task of ``titles``, by their keys.

    No task gives up its colour. A new one has the colour that it prefers, or else a free one.
    """
    colours = dict(given)
    new = {key: preferred_colour(title) for key, title in titles.items() if key not in colours}
    for key, preferred in new.items():
        if preferred not in colours.values():
            colours[key] = preferred
    for key in (key for key in new if key not in colours):
        free = (each for each in (*_OTHERS, *range(len(PALETTE))) if each not in colours.values())
        colours[key] = next(free, new[key])
    return colours
