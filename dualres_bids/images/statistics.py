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
from .stored import OpenedImage

#: As degrees of freedom, this says that a map is z already: t tends to z.
IS_Z = math.inf
#: The cause and the remedy in the error about the z map of an F test.
UNSIGNED_FAULT = (
    "this is the z map of an F test, which has no sign, so a deactivation would be labelled "
    "activated; give the z or t map of a t contrast"
)
#: The name of the statistic in such a map.
_UNSIGNED = "z of an F test"
#: The name of the statistic in a map of parameter or contrast estimates.
_EFFECT = "effect size"
#: The statistic of each NIfTI intent code.
_INTENTS = STATISTICS | {22: "p-value", 23: "log p-value", 24: "log p-value", 1001: _EFFECT}
#: The statistic of each output type that nilearn names in a header's description.
_NILEARN_OUTPUTS = {
    "z_score": "z",
    "stat": "t",
    "effect_size": _EFFECT,
    "effect_variance": "variance",
    "p_value": "p-value",
}
#: A word starts after no letter, or at a capital. SPM's steps put letters before a name.
_START = r"(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z])|(?<=^[rsw])|(?<=^[rsw]{2}))"
#: What follows a statistic's letter, as in zstat or t-map.
_STATISTIC = r"(?i:[-_ ]?(?:stat|map|score|val|test))"
#: A letter by itself counts too, unless it follows a number, as in the field strength 7T.
_ALONE = r"(?<![A-Za-z0-9]){}(?![A-Za-z0-9])"
#: A t map that was converted to z, as in t2z.
_CONVERTED = r"(?<![A-Za-z])[tT](2|_?to_?)[zZ]"
#: The pattern by which a file's name gives each statistic.
_WORDS = {
    _UNSIGNED: r"(?i:zfstat)",
    "z": rf"{_START}[zZ]({_STATISTIC}|$)|{_ALONE.format('[zZ]')}|spmZ|{_CONVERTED}",
    "t": rf"{_START}[tT]{_STATISTIC}|{_ALONE.format('[tT]')}|(?i:spm_?t(?![a-z]))",
    "F": rf"{_START}[fF](?i:[-_ ]?(?:stat|map|test))|(?i:spm_?f(?![a-z]))",
}
#: The names that packages give to maps of estimates and of their variances.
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


def _claim_in_description(image: OpenedImage) -> Claim | None:
    """What SPM or nilearn wrote in the header's description, if either did."""
    description = image.header["descrip"].tobytes().split(b"\0")[0].decode("latin-1")
    if match := re.search(r"SPM\{([TF])_\[([0-9.]+)(?:.*? contrast \d+: (.*))?", description):
        dof = float(match[2].rstrip(".") or 0) or None
        # SPM adds this to a contrast that it replicates over sessions.
        name = (match[3] or "").strip().removesuffix(" - All Sessions")
        return Claim("t" if match[1] == "T" else "F", dof, name)
    if re.match(r"Contrast \d+: |SPM contrast - |spm_spm:(beta|Residual)", description):
        return Claim(_EFFECT)
    output, separator, _ = description.partition(" of contrast ")
    if not separator or output not in _NILEARN_OUTPUTS:
        return None
    # nilearn calls both t and F "stat", so only the file's name can tell them apart.
    if output == "stat" and _statistic_by_name(Path(image.path)) == "F":
        return Claim("F")
    return Claim(_NILEARN_OUTPUTS[output])


def declared(image: OpenedImage) -> Claim:
    """The statistic that a map's header declares: by AFNI's attributes, description or intent."""
    header = image.header
    bricks = image.bricks
    if len(bricks) == 1 and bricks[0].statistic:
        return Claim(bricks[0].statistic, bricks[0].dof)
    if len(bricks) == 1 and bricks[0].label.endswith("_Coef"):
        return Claim(_EFFECT)
    if claim := _claim_in_description(image):
        return claim
    statistic = _INTENTS.get(int(header["intent_code"])) if "intent_code" in header else None
    if statistic == "t" and header["intent_p1"] > 0:
        return Claim("t", float(header["intent_p1"]))
    # Another tool cut this volume from a bucket, and left the whole bucket's attributes.
    if len(bricks) > 1 and not statistic and any(brick.statistic == "t" for brick in bricks):
        return Claim("t")
    return Claim(statistic)


def maps_beside(path: Path, letters: str = "Fft") -> list[Path]:
    """The maps beside a BIDS-named z map whose ``stat-`` entity is one of these ``letters``."""
    stem = glob.escape(path.name.partition(".nii")[0])
    pattern = stem.replace("stat-z", f"stat-[{letters}]") + ".nii*"
    return sorted(path.parent.glob(pattern)) if "stat-z" in stem else []


def is_of_f_test(path: Path) -> bool:
    """Whether a z map lies beside the F map that it was made from, and no t map."""
    return bool(maps_beside(path, "Ff")) and not maps_beside(path, "t")


def _statistic_in(text: str) -> str | None:
    """The statistic that the words of ``text`` give, if any."""
    mentions = [
        (match.end(), statistic)
        for statistic, pattern in _WORDS.items()
        for match in re.finditer(pattern, text)
    ]
    statistics = [statistic for _, statistic in sorted(mentions)]
    if "z" in statistics and "F" in statistics:
        return _UNSIGNED
    # A converted map keeps its old name and gains a word, so the last one counts.
    if statistics:
        return statistics[-1]
    return _EFFECT if re.search(_EFFECTS, text) else None


def _statistic_by_name(path: Path) -> str | None:
    """The statistic that a file's name gives: by its ``stat-`` entity, or else by its words."""
    if match := re.search(r"(?:^|_)stat-([A-Za-z0-9]+)", path.name):
        if is_of_f_test(path):
            return _UNSIGNED
        label = match[1]
        return {"f": "F", "p": "p-value"}.get(label.lower()) or _statistic_in(label) or label
    stem = re.sub(
        r"(\.(gz|bz2|nii|hdr|img|mg[hz]|nrrd|HEAD|BRIK)|\+(orig|tlrc)\.?)+$", "", path.name
    )
    # The labels of other entities say nothing of the statistic, as in task-t.
    entities = r"(?<![A-Za-z])(sub|ses|task|acq|run|contrast|dir)-[A-Za-z0-9]+"
    return _statistic_in(re.sub(entities, r"\1-", stem))


def degrees_of_freedom(image: OpenedImage, given: float | None) -> tuple[float, list[Notice]]:
    """The degrees of freedom of a t map, or `IS_Z` for a z map, with a notice of any conflict.

    ``given`` is the value of ``--dof``. A map of any other statistic is refused.
    """
    path = image.path
    if given is not None and not given > 0:
        raise ParameterError.at(path, f"{given:g} degrees of freedom are impossible; give over 0.")
    given_as_z = given == IS_Z
    file, selector = split_selector(path)
    by_header = declared(image)
    by_name = None if selector and by_header.statistic else _statistic_by_name(file)
    converted_from_f = by_name == "z" and by_header.statistic == "F"
    if by_name == _UNSIGNED or (converted_from_f and not given_as_z):
        raise DataError.at(path, f"{UNSIGNED_FAULT}.")

    statistic = by_header.statistic or by_name
    source = "header" if by_header.statistic else "name"
    is_usable = statistic in ("t", "z", None)
    if given_as_z and is_usable:
        return IS_Z, []
    name_overrules_header = by_name == "z" and statistic != "z" and not given
    if given_as_z or name_overrules_header:
        reason = "--dof is none" if given_as_z else "its name says"
        message = (
            f"{file.name} was taken for a z map, as {reason}, though its {source} says "
            f"{statistic}; if it is not one, give the contrast's z map, or its t map with --dof."
        )
        return IS_Z, [Notice(Code.STATISTIC_ASSUMED, message)]
    if not is_usable:
        wanted = "the z or t map of a t contrast"
        if spm_contrast := re.search(r"con_(\d{4})", file.name):
            wanted = f"spmT_{spm_contrast[1]} of the same analysis"
        raise DataError.at(
            path, f"its {source} says that this is the {statistic} map; give {wanted}."
        )
    if given and statistic == "z":
        raise ParameterError.at(path, "this is a z map already; give its --dof as none.")
    if statistic == "t" and not (given or by_header.dof):
        raise DataError.at(
            path,
            "this t map has no degrees of freedom; give them with --dof, or give --dof none if it "
            "holds z values.",
        )
    return given or by_header.dof or IS_Z, []
