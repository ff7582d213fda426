"""A formula split into its response, fixed terms and random terms. Nothing is evaluated here."""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass
from functools import cached_property, lru_cache

from ..errors import FormulaError
from .carryover import CARRYOVER_FUNCTIONS, Carryover, read_carryover
from .namespace import works_row_by_row

_QUOTED_NAME = re.compile(r"""`([^`]+)`|\bQ\(\s*"([^"]+)"\s*\)|\bQ\(\s*'([^']+)'\s*\)""")
_STAND_IN = re.compile(r"_quoted(\d+)_")
_TEXT = re.compile(r""""[^"]*"|'[^']*'""")
_TREATMENT_COLUMNS = frozenset({"trt", "trt_code"})


@dataclass(frozen=True)
class Factor:
    """One expression in a formula. `code` is valid Python, with stand-ins for quoted names."""

    name: str
    code: str
    variables: frozenset[str]
    functions: frozenset[str]
    carryover: Carryover | None = None

    def pooled(self) -> dict[str, set[str]]:
        """Each call that looks beyond a row's own values, with the names passed to it."""
        calls: dict[str, set[str]] = {}
        for node in ast.walk(ast.parse(self.code, mode="eval")):
            if isinstance(node, ast.Call) and not works_row_by_row(function := ast.unparse(node.func)):
                calls.setdefault(function, set()).update(n.id for n in ast.walk(node) if isinstance(n, ast.Name))
        return calls

    @property
    def pools_treatments(self) -> bool:
        """Whether a row's value depends on other rows' treatments, other than through carryover."""
        return any(names & _TREATMENT_COLUMNS for names in self.pooled().values())

    @property
    def is_direct(self) -> bool:
        """Whether it varies with the treatment of the visit, other than through carryover."""
        return self.carryover.is_direct if self.carryover else bool(self.variables & _TREATMENT_COLUMNS)


@dataclass(frozen=True)
class Term:
    """A main effect or an interaction. The intercept has no factors."""

    factors: tuple[Factor, ...]

    @cached_property
    def name(self) -> str:
        """The term as it is written."""
        return ":".join(factor.name for factor in self.factors) or "Intercept"

    @cached_property
    def variables(self) -> frozenset[str]:
        """The columns it reads."""
        return frozenset().union(*(factor.variables for factor in self.factors))

    @property
    def is_direct(self) -> bool:
        """Whether it holds a direct effect of treatment."""
        return any(factor.is_direct for factor in self.factors)

    @property
    def has_carryover(self) -> bool:
        """Whether it looks back at an earlier treatment."""
        return any(factor.carryover for factor in self.factors)

    @property
    def uses_treatment(self) -> bool:
        """Whether it holds a direct effect or carryover."""
        return bool(self.variables & _TREATMENT_COLUMNS)

    @property
    def is_patient(self) -> bool:
        """Whether it is the plain fixed effect of patient."""
        return self.name in ("patient", "C(patient)")


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `random` is "", "1" for ``(1|patient)``, or "trt" for ``(trt|patient)``."""

    text: str
    response: Factor | None
    terms: tuple[Term, ...]
    random: str
    quoted: tuple[str, ...]

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """Each factor of the right-hand side, once."""
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term.factors))

    @property
    def carryovers(self) -> dict[str, Carryover]:
        """The carryover factors by their stand-in names."""
        return {factor.code: factor.carryover for factor in self.factors if factor.carryover}

    @property
    def has_intercept(self) -> bool:
        """Whether the constant is a term."""
        return any(not term.factors for term in self.terms)

    def python_name(self, column: str) -> list[str]:
        """Every name by which the factors' code may refer to a column."""
        stand_ins = [f"_quoted{k}_" for k, name in enumerate(self.quoted) if name == column]
        return [*stand_ins, column] if column.isidentifier() else stand_ins

    def unquote(self, code: str) -> str:
        """Code with the user's names back in it."""
        return _unquote(code, self.quoted)


def default_formula(weekly: bool) -> str:
    """The model that design methods assume when they are given none."""
    return f"trt + C({'daytype' if weekly else 'period'}) + C(patient)"


def parse_formula(text: object) -> Formula:
    """Read ``response ~ terms``, or the terms alone."""
    if not isinstance(text, str) or not text.strip():
        raise FormulaError(f"A formula is text such as 'y ~ trt + C(period) + C(patient)', not {text!r}.")
    return _parse(text.strip())


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    quoted: list[str] = []

    def stand_in(match: re.Match[str]) -> str:
        name = match[match.lastindex or 0]
        if name in (*_TREATMENT_COLUMNS, "patient"):
            return name
        if name not in quoted:
            quoted.append(name)
        return f"_quoted{quoted.index(name)}_"

    *left, right = _split(_QUOTED_NAME.sub(stand_in, text).replace("\n", " "), "~")
    if len(left) > 1:
        raise FormulaError(f"{text!r} has more than one '~'. Write 'response ~ terms'.")
    names = tuple(quoted)
    response = _factor(left[0].strip(), names) if left and left[0].strip() else None
    if response and response.carryover:
        raise FormulaError(f"{response.name} cannot be a response. Move it to the right of '~'.")
    fixed, random = _take_random(right, text)
    return Formula(text, response, _terms(fixed, names, text), random, names)


def _split(text: str, separator: str) -> list[str]:
    """Split at a character that stands outside brackets and quotes."""
    depth, cuts = 0, [-1]
    for position, character in enumerate(_TEXT.sub(lambda match: " " * len(match[0]), text)):
        depth += (character in "([{") - (character in ")]}")
        if character == separator and depth == 0:
            cuts.append(position)
    return [text[start + 1 : end] for start, end in zip(cuts, [*cuts[1:], len(text)], strict=True)]


def _take_random(right: str, text: str) -> tuple[str, str]:
    known = {"1": "1", "trt": "trt", "1+trt": "trt", "trt+1": "trt", "C(trt)": "trt", "1+C(trt)": "trt"}
    fixed, random = [], []
    for part in _split(right, "+"):
        match = re.fullmatch(r"\((.*)\|(?:patient|C\(patient\))\)(-1)?", part.replace(" ", ""))
        if match and match[1] in known:
            random.append(known[match[1]])
            fixed += ["0"] if match[2] else []
        else:
            fixed.append(part)
    rest = "+".join(fixed) if fixed else "1"
    # Inside a call, such as I(a | b), the bar is Python's "or"; anywhere else it is a random term.
    bare = _TEXT.sub("", rest)
    while (shorter := re.sub(r"\w+\([^()]*\)|\([^()|]*\)|\{[^{}]*\}", "x", bare)) != bare:
        bare = shorter
    inside_call = all(
        re.search(r"\w\(", part) and not part.strip().startswith("(") for part in _split(bare, "+") if "|" in part
    )
    if not inside_call or len(random) > 1:
        raise FormulaError(
            f"{text!r} has a random term that is not supported. Add one, either (1|patient) or (trt|patient)."
        )
    return rest, "".join(random)


def _terms(right: str, quoted: tuple[str, ...], text: str) -> tuple[Term, ...]:
    import formulaic

    if not right.strip() or right.rstrip()[-1] in "+-*:/":
        raise FormulaError(f"The formula ends too soon. Add a term at the mark:\n  {text}\n  {' ' * len(text)}^")
    if re.search(r"(^|[-+*:(])\s*\.\s*($|[-+*:)])", _TEXT.sub("", right)):
        raise FormulaError(f"{text!r} uses '.', but a trial's columns overlap too much for that. Name each term.")
    try:
        parsed = formulaic.Formula(right)
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError, TypeError, AttributeError) as error:
        reason = _unquote(re.sub(r"\x1b\[[0-9;]*m", "", str(error)), quoted)
        raise FormulaError(f"Cannot read the formula {text!r}. {reason}") from None
    terms = []
    for term in parsed:
        literals = [factor.expr for factor in term.factors if factor.eval_method.value == "literal"]
        if set(literals) - {"1"}:
            raise FormulaError(f"{text!r} uses {literals[0]} as a term. Put arithmetic inside I(...).")
        codes = [_as_code(factor.expr, factor.eval_method.value) for factor in term.factors]
        terms.append(Term(tuple(_factor(code, quoted) for code in codes if code != "1")))
    if not terms:
        raise FormulaError(f"{text!r} has no terms. Add at least one, such as trt.")
    return tuple(terms)


def _as_code(expression: str, kind: str) -> str:
    if kind == "lookup" and not expression.isidentifier():
        raise FormulaError(f"Put the column name {expression!r} between backticks: `{expression}`.")
    return expression


def _factor(code: str, quoted: tuple[str, ...]) -> Factor:
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        raise FormulaError(
            f"Cannot read {_unquote(code, quoted)!r}. Check its brackets, and put a column name that has "
            "spaces or signs between backticks."
        ) from None
    code = ast.unparse(tree)
    name = _unquote(code, quoted)
    nodes = list(ast.walk(tree))
    if any(isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor) for node in nodes):
        raise FormulaError(f"In {name}, Python reads ^ as 'exclusive or'. Write a power with **.")
    called = [node.func for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)]
    functions = frozenset(node.id for node in called)
    names = {node.id for node in nodes if isinstance(node, ast.Name) and node not in called}
    variables = frozenset(_unquote(word, quoted, mark="") for word in names)
    if functions.isdisjoint(CARRYOVER_FUNCTIONS):
        return Factor(name, code, variables, functions)
    if not (isinstance(tree, ast.Call) and ast.unparse(tree.func) in CARRYOVER_FUNCTIONS):
        raise FormulaError(f"In {name}, carryover is inside another expression. Use it as a term, or with ':'.")
    stand_in = f"_carry{code.encode().hex()}_"
    return Factor(name, stand_in, frozenset({"trt"}), frozenset(), read_carryover(tree, name))


def _unquote(code: str, quoted: tuple[str, ...], mark: str = "`") -> str:
    return _STAND_IN.sub(lambda match: f"{mark}{quoted[int(match[1])]}{mark}", code)
