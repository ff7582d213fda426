"""Formula terms that look back at earlier treatments: ``carry`` and ``proportional``."""

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments import listing
from ..arrays import Floats, Ints, Label
from ..errors import FormulaError
from ..layout.labels import plain_label

CARRYOVER_FUNCTIONS = ("carry", "proportional")
_USAGE = {
    "carry": 'carry(trt), with any of lag=2, into="self" or "other", and placebo=["P"]',
    "proportional": "proportional(trt, 0.3), in place of trt",
}


@dataclass(frozen=True)
class Carryover:
    """One call of ``carry`` or ``proportional``.

    With `fraction` it is the direct effect plus that fraction of the previous treatment's direct effect.
    `signed` is ``carry(trt_code)``: one column, -1 or +1.
    """

    text: str
    lag: int = 1
    into: str = "any"
    placebo: tuple[Label, ...] = ()
    fraction: float | None = None
    signed: bool = False

    @property
    def is_direct(self) -> bool:
        """Whether the term stands for the treatment's own effect."""
        return self.fraction is not None

    def levels(self, treatments: tuple[Label, ...]) -> list[int]:
        """The treatments that have a column."""
        names = [str(label) for label in treatments]
        placebo = [str(plain_label(label)) for label in self.placebo]
        if set(placebo) - set(names) or set(placebo) == set(names):
            raise FormulaError(f"In {self.text}, placebo must be some, not all, of {listing(treatments)}.")
        if self.signed and len(treatments) != 2:
            raise FormulaError(f"{self.text} needs exactly two treatments. Use carry(trt).")
        start = 1 if self.is_direct or self.signed else 0
        return [k for k in range(start, len(names)) if self.signed or names[k] not in placebo]

    def names(self, treatments: tuple[Label, ...]) -> list[str]:
        """The names of the columns."""
        levels, mark = self.levels(treatments), "T." if self.is_direct else ""
        return [self.text if self.signed else f"{self.text}[{mark}{treatments[k]}]" for k in levels]

    def columns(self, present: Ints, earlier: Ints, treatments: tuple[Label, ...]) -> Floats:
        """The columns, from each visit's treatment and the one `lag` visits before (-1 for none)."""
        levels, count = self.levels(treatments), len(treatments)
        carried = (earlier[:, None] == np.arange(count)).astype(float)
        if self.fraction is not None:
            # Effects are measured from their mean, so the model does not depend on the reference.
            centred = carried - carried.sum(axis=1, keepdims=True) / count
            return ((present[:, None] == np.arange(count)) + self.fraction * centred)[:, levels]
        if self.into != "any":
            carried *= ((earlier == present) == (self.into == "self"))[:, None]
        return carried[:, 1:] - carried[:, :1] if self.signed else carried[:, levels]


def read_carryover(call: ast.Call, text: str) -> Carryover:
    """The term that a call in a formula stands for."""
    function = ast.unparse(call.func)
    refusal = FormulaError(f"{text} is not understood. Write {_USAGE[function]}.")
    positional = ("lag",) if function == "carry" else ("fraction",)
    allowed = {"lag", "into", "placebo"} if function == "carry" else {"fraction"}
    try:
        subject, *values = call.args
        options: dict[Any, Any] = dict(zip(positional, map(ast.literal_eval, values), strict=bool(values)))
        options |= {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
    except ValueError:
        raise refusal from None
    signed = function == "carry" and ast.unparse(subject) == "trt_code" and "placebo" not in options
    if set(options) - allowed or not (signed or ast.unparse(subject) in ("trt", "C(trt)")):
        raise refusal
    placebo = options.pop("placebo", ())
    placebo = tuple(placebo) if isinstance(placebo, list | tuple) else (placebo,)
    term = Carryover(text, placebo=placebo, signed=signed, **options)
    if type(term.lag) is not int or term.lag < 1 or term.into not in ("any", "self", "other"):
        raise refusal
    if function == "proportional" and type(term.fraction) not in (int, float):
        raise refusal
    return term
