"""A formula's columns on chosen rows of a trial, as they are or under other treatments."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import listing
from ..arrays import Floats, Ints
from ..errors import DataError, FormulaError
from ..layout.trial import Trial
from .engines import Coding, Values, code_terms
from .namespace import STATEFUL_FUNCTIONS
from .parse import Factor, Formula, Term
from .variables import check_finite

MAX_MATRIX_CELLS = 250_000_000


def check_matrix_size(rows: int, columns: int, formula: Formula) -> None:
    """Refuse a matrix of more than 2 GB."""
    if rows * columns > MAX_MATRIX_CELLS:
        raise DataError(
            f"{formula.text!r} needs a matrix of {rows:,} rows and about {columns:,} columns, past the limit of "
            f"{MAX_MATRIX_CELLS:,} cells. Keep the intercept and use C(patient) only as a main effect, so that "
            "fit() can absorb it; and check that no measurement is being read as a factor."
        )


@dataclass(frozen=True, eq=False)
class Encoding:
    """The columns of `terms` at `rows`, before any aliased one is dropped."""

    trial: Trial
    formula: Formula
    terms: tuple[Term, ...]
    rows: Ints
    variables: Mapping[str, pd.Series]
    engine: str

    def __getstate__(self) -> dict[str, Any]:
        # patsy's state does not pickle, so the coding is rebuilt on demand.
        return {name: value for name, value in self.__dict__.items() if name != "_coding"}

    @cached_property
    def _coding(self) -> Coding:
        check_matrix_size(len(self.rows), sum(map(self._rough_width, self.terms)), self.formula)
        return code_terms(self.engine, self.formula, self.terms, self._values(), len(self.rows))

    def _rough_width(self, term: Term) -> int:
        width = 1
        for name in term.variables & self.variables.keys():
            column = self.variables[name]
            if isinstance(column.dtype, pd.CategoricalDtype):
                width *= len(column.dtype.categories)
        return width

    @cached_property
    def matrix(self) -> Floats:
        """One row per entry of `rows`."""
        matrix = self._coding.matrix
        if not np.isfinite(matrix).all():
            for term, columns in self.term_columns.items():
                check_finite(self.trial, term.name, term.variables, matrix[:, columns].sum(axis=1), self.rows)
        return matrix

    @cached_property
    def names(self) -> list[str]:
        """The columns' names, as statsmodels gives them."""
        labels = {code: term.names(self.trial.treatments) for code, term in self.formula.carryovers.items()}

        def restore(name: str) -> str:
            name = self.formula.unquote(name)
            return re.sub(r"(_carry[0-9a-f]+_)(?:\[(\d+)\])?", lambda m: labels[m[1]][int(m[2] or 0)], name)

        return [restore(name) for name in self._coding.names]

    @cached_property
    def term_columns(self) -> dict[Term, Ints]:
        """The columns of each term."""
        ends = np.cumsum(self._coding.widths)
        return dict(zip(self.terms, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    def earlier(self, lag: int, allocation: Ints | None = None) -> Ints:
        """The treatment `lag` scheduled visits before each row, or -1 where there is no such visit."""
        allocation = self.trial.allocation if allocation is None else allocation
        previous = self.trial.previous(lag)[self.rows]
        return np.where(previous >= 0, allocation[previous], -1)

    def under(self, present: Ints, earlier: Mapping[int, Ints], at: Ints | None = None) -> Floats:
        """The matrix at positions `at` of `rows`, were these the present treatments and those at each lag."""
        variables = {
            name: column if at is None else pd.Series(column.array.take(at)) for name, column in self.variables.items()
        }
        return self._coding.apply(self._values(variables, present, earlier))

    def with_treatment(self, treatment: int) -> Floats:
        """The matrix were every visit given this treatment, with carryover left as it was."""
        self._refuse_pooling((factor for factor in self.formula.factors if factor.pools_treatments), "other treatments")
        present = np.full(len(self.rows), treatment)
        values = self._values(self.variables, present)
        observed = self._values()
        held = {code: observed[code] for code, term in self.formula.carryovers.items() if not term.is_direct}
        return self._coding.apply(values | held)

    def for_new_rows(self, frame: pd.DataFrame, earlier: Mapping[int, Ints]) -> Floats:
        """The matrix for other rows, with the levels and scaling of the original ones."""
        self._refuse_pooling(self.formula.factors, "new rows")
        variables = {}
        for name, known in self.variables.items():
            column = frame[name].reset_index(drop=True)
            if isinstance(known.dtype, pd.CategoricalDtype):
                codes = known.dtype.categories.get_indexer(column.astype(object))
                if (codes < 0).any():
                    raise DataError(
                        f"{name} has {listing(column[codes < 0].unique())}, which the fit never saw. "
                        f"Use one of {listing(known.dtype.categories)}."
                    )
                column = pd.Series(pd.Categorical.from_codes(codes, dtype=known.dtype))
            elif known.dtype.kind in "bif":
                column = _as_fitted(column, known)
            variables[name] = column
        present = variables["trt"].array.codes if "trt" in variables else None
        return self._coding.apply(self._values(variables, present, earlier) | {"_rows_": pd.Series(range(len(frame)))})

    @staticmethod
    def _refuse_pooling(factors: Iterable[Factor], purpose: str) -> None:
        for factor in factors:
            for function in sorted(factor.pooled().keys() - STATEFUL_FUNCTIONS):
                raise FormulaError(
                    f"In {factor.name}, {function}() looks at other rows, so it would mean something else for "
                    f"{purpose}. Use center() or scale(), or add the values to the trial as a column."
                )

    def cells(self, factor: Factor) -> Ints | None:
        """A number for each row's level, if the factor is categorical. Carryover counts as categorical."""
        if factor.carryover:
            block = self._values()[factor.code]
        elif factor.code in self._coding.categorical:
            alone = (Term((factor,)),)
            block = code_terms(self.engine, self.formula, alone, self._values(), len(self.rows)).matrix
        else:
            return None
        return np.unique(block, axis=0, return_inverse=True)[1].ravel()

    def _values(
        self,
        variables: Mapping[str, pd.Series] | None = None,
        present: Ints | None = None,
        earlier: Mapping[int, Ints] | None = None,
    ) -> Values:
        columns = dict(self.variables if variables is None else variables)
        if present is None:
            present = self.trial.allocation[self.rows]
        else:
            if "trt" in columns:
                columns["trt"] = pd.Series(pd.Categorical.from_codes(present, dtype=columns["trt"].dtype))
            if "trt_code" in columns:
                columns["trt_code"] = pd.Series(2 * present.astype(np.int64) - 1)
        values: Values = {alias: column for name, column in columns.items() for alias in self.formula.python_name(name)}
        for code, term in self.formula.carryovers.items():
            before = self.earlier(term.lag) if earlier is None else earlier[term.lag]
            values[code] = term.columns(present, before, self.trial.treatments)
        return values


def _as_fitted(column: pd.Series, known: pd.Series) -> pd.Series:
    """New values of a numeric or logical column, in a type that both engines code as they did the `known` ones."""
    numbers = pd.to_numeric(column.astype(object), errors="coerce").astype(float)
    logical = known.dtype.kind == "b"
    wrong = ~numbers.isin((0, 1)) if logical else numbers.isna()
    if wrong.any():
        wanted = "true or false" if logical else "a number"
        raise DataError(f"{column.name} has {listing(column[wrong].unique())} in the new visits. Give {wanted}.")
    return numbers.astype(known.dtype) if logical or (numbers % 1 == 0).all() else numbers
