"""Contrasts as users write them: a name, or ``NAME=EXPRESSION`` over conditions."""

import re
import unicodedata
import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from ...errors import ParameterError

#: A name in backticks, a number, a word, or any other single sign.
_TOKEN = r"`[^`]+`|[0-9]*\.?[0-9]+(?!\w)|\w+|\S"


def label(name: str) -> str:
    """A name as a BIDS label.

    >>> label("face > house"), label("left_hand"), label("a-b")
    ('faceGtHouse', 'leftHand', 'aMinusB')
    """
    for sign, word in {">": "gt", "<": "lt", "+": "plus", "-": "minus"}.items():
        name = name.replace(sign, f" {word} ")
    in_ascii = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    words = re.findall(r"[A-Za-z0-9]+", in_ascii)
    has_lost_letters = sum(map(str.isalnum, name)) > sum(map(str.isalnum, in_ascii))
    if not words or has_lost_letters:
        words.append(f"{zlib.crc32(name.casefold().encode()):08x}")  # Stands for the lost letters.
    first, *others = words
    return first + "".join(word[0].upper() + word[1:] for word in others)


def same_name(a: str, b: str) -> bool:
    """Whether two contrast names agree but for case and punctuation, which tools change."""
    return label(a).lower() == label(b).lower()


@dataclass(frozen=True)
class Contrast:
    """A requested contrast. Without an ``expression``, it is the condition or map ``name``."""

    name: str
    expression: str | None = None

    @classmethod
    def parse(cls, text: str) -> "Contrast":
        """Read ``NAME`` or ``NAME=EXPRESSION``."""
        name, equals, expression = (part.strip() for part in text.partition("="))
        if not name or (equals and not expression):
            raise ParameterError(f"--contrast {text!r} is incomplete; write NAME=EXPRESSION.")
        return cls(name, expression or None)


def weights_of(expression: str, conditions: Collection[str] = ()) -> dict[str, float]:
    """The weight of each name in a linear expression. Odd names may stand in backticks.

    >>> weights_of("face - (house + `place 2`) / 2")
    {'face': 1.0, 'house': -0.5, 'place 2': -0.5}
    """
    if expression in conditions:
        return {expression: 1.0}
    tokens = re.findall(_TOKEN, expression)[::-1]
    invalid = ParameterError(
        f"The contrast {expression!r} is not a weighted sum of conditions; write it like "
        "'a - (b + c) / 2', with backticks around names that are numbers or hold spaces or signs."
    )

    # A recursive-descent parser. Each rule returns a linear form, which maps names to weights, and
    # the empty name to its constant.
    def factor() -> dict[str, float]:
        token = tokens.pop() if tokens else ")"
        if token in "+-":
            return {name: float(token + "1") * weight for name, weight in factor().items()}
        if token == "(":
            inner = weighted_sum()
            if not tokens or tokens.pop() != ")":
                raise invalid
            return inner
        if re.fullmatch(r"[0-9]*\.?[0-9]+", token):
            return {"": float(token)}
        if not re.match(r"\w|`.", token):
            raise invalid
        return {token.strip("`"): 1.0}

    def product() -> dict[str, float]:
        form = factor()
        while tokens and tokens[-1] in "*/":
            operator = tokens.pop()
            other = factor()
            if operator == "*" and set(form) == {""}:
                form, other = other, form
            if set(other) != {""} or not other[""]:
                raise invalid
            scale = other[""] if operator == "*" else 1 / other[""]
            form = {name: weight * scale for name, weight in form.items()}
        return form

    def weighted_sum() -> dict[str, float]:
        form = product()
        while tokens and tokens[-1] in "+-":
            for name, weight in product().items():
                form[name] = form.get(name, 0) + weight
        return form

    weights = {name: weight for name, weight in weighted_sum().items() if weight}
    if tokens or "" in weights or not weights:
        raise invalid
    return weights


def expression_of(weights: Mapping[str, float]) -> str:
    """The expression that has these weights. This is the inverse of `weights_of`.

    >>> expression_of({"face": 1.0, "house": -0.5, "place 2": -0.5})
    'face - 0.5 * house - 0.5 * `place 2`'
    """
    terms = []
    for name, weight in weights.items():
        factor = "" if abs(weight) == 1 else f"{abs(weight):.6f}".rstrip("0").rstrip(".") + " * "
        shown = name if re.fullmatch(r"[^\W\d]\w*", name) else f"`{name}`"
        terms.append(f"{'-' if weight < 0 else '+'} {factor}{shown}")
    return " ".join(terms).removeprefix("+ ")
