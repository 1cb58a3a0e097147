"""Which statistic a map holds, going by its name, its header and the files beside it."""

import glob
import math
import re
from dataclasses import dataclass
from pathlib import Path

from ..errors import DataError, ParameterError
from ..notices import Code, Notice
from .afni import STATISTICS
from .formats import split_selector
from .stored import Stored

#: As degrees of freedom, this says that a map is z already: t tends to z.
IS_Z = math.inf
UNSIGNED_FAULT = (
    "this is the z map of an F test, which has no sign, so a deactivation would be labelled "
    "activated; give the z or t map of a t contrast"
)
_UNSIGNED = "z of an F test"
_EFFECT = "effect size"
_INTENTS = STATISTICS | {22: "p-value", 23: "log p-value", 24: "log p-value", 1001: _EFFECT}
_NILEARNS = {
    "z_score": "z",
    "stat": "t",
    "effect_size": _EFFECT,
    "effect_variance": "variance",
    "p_value": "p-value",
}
#: A word starts after no letter, or at a capital. SPM's steps put letters before a name.
_START = r"(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z])|(?<=^[rsw])|(?<=^[rsw]{2}))"
_STATISTIC = r"(?i:[-_ ]?(?:stat|map|score|val|test))"
#: A letter by itself counts too, unless it follows a number, as in the field strength 7T.
_ALONE = r"(?<![A-Za-z0-9]){}(?![A-Za-z0-9])"
_CONVERTED = r"(?<![A-Za-z])[tT](2|_?to_?)[zZ]"
_WORDS = {
    _UNSIGNED: r"(?i:zfstat)",
    "z": rf"{_START}[zZ]({_STATISTIC}|$)|{_ALONE.format('[zZ]')}|spmZ|{_CONVERTED}",
    "t": rf"{_START}[tT]{_STATISTIC}|{_ALONE.format('[tT]')}|(?i:spm_?t(?![a-z]))",
    "F": rf"{_START}[fF](?i:[-_ ]?(?:stat|map|test))|(?i:spm_?f(?![a-z]))",
}
_EFFECTS = (
    r"(?i:(con|beta|ess)_?\d{4}|(?<![a-z])((var)?cope\d*|pe\d+|betas?|coef|effect(_?size)?)(?![a-z]))"
    r"|^Contrast(_\w+)?$"
)


@dataclass(frozen=True)
class Claim:
    """A ``statistic``, or ``None`` for no claim, with any degrees of freedom and contrast name."""

    statistic: str | None = None
    dof: float | None = None
    contrast: str = ""


def declared(image: Stored) -> Claim:
    """What the header of a single map says."""
    header = image.header
    bricks = image.bricks
    if len(bricks) == 1 and bricks[0].statistic:
        return Claim(bricks[0].statistic, bricks[0].dof)
    if len(bricks) == 1 and bricks[0].label.endswith("_Coef"):
        return Claim(_EFFECT)
    description = header["descrip"].tobytes().split(b"\0")[0].decode("latin-1")
    if match := re.search(r"SPM\{([TF])_\[([0-9.]+)(?:.*? contrast \d+: (.*))?", description):
        dof = float(match[2].rstrip(".") or 0) or None
        # SPM adds this to a contrast that it replicates over sessions.
        name = (match[3] or "").strip().removesuffix(" - All Sessions")
        return Claim("t" if match[1] == "T" else "F", dof, name)
    if re.match(r"Contrast \d+: |SPM contrast - |spm_spm:(beta|Residual)", description):
        return Claim(_EFFECT)
    word, is_nilearns, _ = description.partition(" of contrast ")
    if is_nilearns and word in _NILEARNS:
        is_f = (
            word == "stat" and _named(Path(image.path)) == "F"
        )  # That word does not tell t from F.
        return Claim("F" if is_f else _NILEARNS[word])
    statistic = _INTENTS.get(int(header["intent_code"])) if "intent_code" in header else None
    if statistic == "t" and header["intent_p1"] > 0:
        return Claim("t", float(header["intent_p1"]))
    # Another tool cut this volume from a bucket, and left the whole bucket's attributes.
    if len(bricks) > 1 and not statistic and any(brick.statistic == "t" for brick in bricks):
        return Claim("t")
    return Claim(statistic)


def maps_beside(path: Path, letters: str = "Fft") -> list[Path]:
    """The maps of these other statistics that lie beside a BIDS-named z map."""
    stem = glob.escape(path.name.partition(".nii")[0])
    pattern = stem.replace("stat-z", f"stat-[{letters}]") + ".nii*"
    return sorted(path.parent.glob(pattern)) if "stat-z" in stem else []


def is_of_f_test(path: Path) -> bool:
    """Whether a z map lies beside the F map that it was made from, and no t map."""
    return bool(maps_beside(path, "Ff")) and not maps_beside(path, "t")


def _in_words(text: str) -> str | None:
    found = [(m.end(), kind) for kind, words in _WORDS.items() for m in re.finditer(words, text)]
    kinds = [kind for _, kind in sorted(found)]
    if "z" in kinds and "F" in kinds:
        return _UNSIGNED
    # A converted map keeps its old name and gains a word, so the last one counts.
    if kinds:
        return kinds[-1]
    return _EFFECT if re.search(_EFFECTS, text) else None


def _named(path: Path) -> str | None:
    if match := re.search(r"(?:^|_)stat-([A-Za-z0-9]+)", path.name):
        own = {"f": "F", "p": "p-value"}.get(match[1].lower()) or _in_words(match[1]) or match[1]
        return _UNSIGNED if is_of_f_test(path) else own
    stem = re.sub(
        r"(\.(gz|bz2|nii|hdr|img|mg[hz]|nrrd|HEAD|BRIK)|\+(orig|tlrc)\.?)+$", "", path.name
    )
    entities = r"(?<![A-Za-z])(sub|ses|task|acq|run|contrast|dir)-[A-Za-z0-9]+"
    return _in_words(re.sub(entities, r"\1-", stem))


def degrees_of_freedom(image: Stored, given: float | None) -> tuple[float, list[Notice]]:
    """Those of a t map, or `IS_Z`; ``given`` is the user's word. Other statistics are refused."""
    path = image.path
    if given is not None and not given > 0:
        raise ParameterError.at(path, f"{given:g} degrees of freedom are impossible; give over 0.")
    file, selector = split_selector(path)
    header = declared(image)
    named = None if selector and header.statistic else _named(file)
    if named == _UNSIGNED or (named == "z" and header.statistic == "F" and given != IS_Z):
        raise DataError.at(path, f"{UNSIGNED_FAULT}.")
    statistic, source = (header.statistic, "header") if header.statistic else (named, "name")
    if given == IS_Z and statistic in ("t", "z", None):
        return IS_Z, []
    if given == IS_Z or (named == "z" and statistic != "z" and not given):
        reason = "--dof is none" if given else "its name says"
        message = (
            f"{file.name} was taken for a z map, as {reason}, though its {source} says "
            f"{statistic}; if it is not one, give the contrast's z map, or its t map with --dof."
        )
        return IS_Z, [Notice(Code.STATISTIC_ASSUMED, message)]
    if statistic not in ("t", "z", None):
        twin = re.search(r"con_(\d{4})", file.name)
        wanted = (
            f"spmT_{twin[1]} of the same analysis" if twin else "the z or t map of a t contrast"
        )
        raise DataError.at(
            path, f"its {source} says that this is the {statistic} map; give {wanted}."
        )
    if given and statistic == "z":
        raise ParameterError.at(path, "this is a z map already; give its --dof as none.")
    if statistic == "t" and not (given or header.dof):
        raise DataError.at(
            path,
            "this t map has no degrees of freedom; give them with --dof, or give --dof none if it "
            "holds z values.",
        )
    return given or header.dof or IS_Z, []
