"""The colour of each task. It follows from the task's name, and not from its place in a list."""

import re
import zlib
from collections.abc import Mapping

Colour = tuple[int, int, int]

#: RGB colours that are bright on grey, and not near the lesion's green. The order must stay:
#: manifests store indices into this list, and earlier releases gave out the first twelve in turn.
PALETTE: list[Colour] = [
    (255, 72, 40), (255, 214, 0), (0, 190, 255), (255, 96, 224),
    (140, 110, 255), (255, 150, 60), (30, 90, 255), (190, 20, 90),
    (150, 95, 20), (255, 180, 190), (0, 125, 135), (100, 20, 180),
    (0, 255, 240), (215, 0, 255), (175, 175, 0), (255, 0, 120),
]  # fmt: skip
#: The colours of the usual paradigms. A key matches the start of a word in a task's title. Its
#: value has two indices into `PALETTE`: the usual one, and the one for a task of the right side.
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
#: The indices into `PALETTE` for any other task, which gets one by the checksum of its title.
_OTHER_COLOURS = 13, 15, 14, 8, 11, 9


def _paradigm_colour(title: str) -> int | None:
    """The index into `PALETTE` of the usual paradigm that a title names, if it names one.

    A title reads "task: contrast". The contrast is searched first, since it is more specific.
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", title).lower()
    parts = spaced.split(":")[::-1]
    sides = [side for part in parts for side in re.findall(r"\b(left|right)", part)]
    for part in parts:
        for prefixes, (usual_colour, right_colour) in _PARADIGMS.items():
            if re.search(rf"\b(left|right)?({prefixes})", part):
                return right_colour if sides[:1] == ["right"] else usual_colour
    return None


def preferred_colour(title: str) -> int:
    """The index into `PALETTE` that a task with this title gets, unless another task has it.

    >>> preferred_colour("Hands: left"), preferred_colour("Finger tapping: rightHand")
    (0, 1)
    """
    if (colour := _paradigm_colour(title)) is not None:
        return colour
    return _OTHER_COLOURS[
        zlib.crc32(title.casefold().encode("utf-8", "replace")) % len(_OTHER_COLOURS)
    ]


def with_colours_for(titles: Mapping[str, str], given: Mapping[str, int]) -> dict[str, int]:
    """Give a colour to each task of ``titles`` that has not been ``given`` one.

    Returns the indices into `PALETTE` of all tasks, by their keys. No task gives up its colour. A
    new task gets its preferred colour, or else a free one while there are any.
    """
    colours = dict(given)
    preferred = {key: preferred_colour(title) for key, title in titles.items() if key not in given}
    for key, colour in preferred.items():
        if colour not in colours.values():
            colours[key] = colour
    candidates = (*_OTHER_COLOURS, *range(len(PALETTE)))
    for key, colour in preferred.items():
        if key not in colours:
            free = (candidate for candidate in candidates if candidate not in colours.values())
            colours[key] = next(free, colour)
    return colours
