"""The two-part model for an outcome that is often zero: whether it occurs, and how large it then is."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arguments import check_choice
from ..arrays import Floats, Label
from ..display.fits import plot_intervals
from ..display.noted import NotedFrame, noted
from ..display.summary import Summarised, Summary
from ..display.table import Table
from ..errors import DataError, DesignError, NotEstimableError
from ..formula.estimands import interaction_note, treatment_contrasts, treatment_effects
from ..formula.matrices import Model
from ..formula.means import compared_pairs
from .gee.options import GeeOptions
from .gee.overall import OverallMeans, overall_means
from .gee.result import GEEResult, fit_gee, solve_or_explain
from .responses import refuse_values, response_name
from .results.core import t_table
from .results.hypotheses import WaldTest
from .results.multiplicity import adjusted, adjustment_note
from .results.scales import Scale, limits_title
from .subsets import without_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class TwoPartResult(Summarised):
    """A two-part fit, from `CrossoverDesign.fit_two_part`.

    Attributes
    ----------
    occurrence : GEEResult
        The logit model for a response above zero.
    size : GEEResult
        The gamma model, with a log link, for the responses above zero.

    Examples
    --------
    >>> fit = cd.datasets.simulated_haemodialysis().fit_two_part("y ~ trt")
    >>> fit.occurrence.nobs, fit.size.family
    (234, 'gamma')
    """

    occurrence: GEEResult
    size: GEEResult
    _model: Model
    _overall: OverallMeans

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return self._model.formula.text

    @property
    def nobs(self) -> int:
        """The number of visits used."""
        return len(self._model.rows)

    @property
    def cautions(self) -> tuple[str, ...]:
        """What was warned about in either part."""
        return tuple(f"{name.capitalize()} part. {text}" for name, part in self._parts() for text in part.cautions)

    def contrasts(
        self,
        *,
        alpha: float = 0.05,
        exponentiate: bool = False,
        scale: str = "log",
        control: Label | None = None,
        adjust: str | None = None,
    ) -> NotedFrame:
        """Compare the overall means, zeros included, of every pair of treatments.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        exponentiate : bool
            Give the ratio of the means in place of its logarithm.
        scale : {"log", "response"}
            The log of the ratio, or the difference in the response's own units.
        control : label, optional
            Compare each other treatment with this one only.
        adjust : {"tukey", "dunnett", "holm", "bonferroni"}, optional
            Make the p-values and limits hold for all the rows at once, as in any other fit.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``df``, ``statistic``, ``p``, ``lower`` and ``upper``, for later level minus earlier.

        Notes
        -----
        A treatment's overall mean is the average of P(y > 0) E(y | y > 0) over the visits used, were they all given
        it, with carryover left as it was. Standard errors are by the delta method, from one sandwich over both
        parts, so they allow for the correlation between the parts.

        Examples
        --------
        >>> fit = cd.datasets.simulated_haemodialysis().fit_two_part("y ~ trt")
        >>> ratio = fit.contrasts(exponentiate=True).loc["H - A", "estimate"]
        >>> means = fit.means()["estimate"]
        >>> bool(np.isclose(ratio, means["H"] / means["A"]))
        True
        >>> bool(np.isclose(fit.contrasts(scale="response").loc["H - A", "estimate"], means["H"] - means["A"]))
        True
        """
        ratio = check_choice("scale", scale, ("log", "response")) == "log"
        if exponentiate and not ratio:
            raise DesignError(
                'A difference of means cannot be exponentiated. For the ratio, leave out scale="response".'
            )
        meaning = self._scale(ratio)
        pairs = compared_pairs(self._model, self.occurrence._control(control, adjust))
        first, second = np.array(list(pairs.values())).T
        estimates, rows = self._overall.linearised(first, second, ratio=ratio)
        table, notes = self._table(estimates, rows, list(pairs), alpha), [meaning.note(exponentiate)]
        if adjust:
            table = adjusted(table, adjust, self._overall.covariance.of(rows), len(self._overall.means), alpha)
            notes.append(adjustment_note(adjust, len(table)))
        if exponentiate:
            table = meaning.exponentiated(table)
        return noted(table, limits_title("Overall means compared", alpha), [*notes, *self._notes()])

    def means(self, *, alpha: float = 0.05) -> NotedFrame:
        """Each treatment's overall mean, zeros included, with limits from the log scale.

        Examples
        --------
        >>> list(cd.datasets.simulated_haemodialysis().fit_two_part("y ~ trt").means().index)
        ['A', 'H']
        """
        means, gradients = self._overall.means, self._overall.gradients
        table = self._table(np.log(means), gradients / means[:, None], list(self._model.trial.treatments), alpha)
        table = self._scale(ratio=True).exponentiated(table).drop(columns=["statistic", "p"])
        return noted(table, limits_title("Overall means", alpha), self._notes())

    def joint_test(self) -> WaldTest:
        """Test that treatment affects neither the occurrence nor the size.

        It can find effects that pull opposite ways, and so leave the overall mean unchanged.

        Notes
        -----
        Wald's test of the 2(t - 1) contrasts, with their joint sandwich. It is referred to chi-squared for
        ``cov_type="robust"``, and otherwise to Hotelling's T², which for CR2 is clubSandwich's HTZ test.

        Examples
        --------
        >>> cd.datasets.simulated_haemodialysis().fit_two_part("y ~ trt").joint_test().df_num
        2
        """
        labels, rows = treatment_contrasts(self._model)
        against_first = [labels.index(label) for label in compared_pairs(self._model, 0)]
        hypotheses = tuple(f"{name}: {labels[k]} = 0" for name, _ in self._parts() for k in against_first)
        return WaldTest(hypotheses, *self._overall.joint_test(rows[against_first]), tuple(self._notes()))

    def plot_forest(self, *, alpha: float = 0.05, control: Label | None = None, ax: Axes | None = None) -> Axes:
        """Plot each part's ratios and those of the overall means, with their limits, on a log axis.

        Examples
        --------
        >>> len(cd.datasets.simulated_haemodialysis().fit_two_part("y ~ trt").plot_forest().get_yticks())
        3
        """
        fits: dict[str, GEEResult | TwoPartResult]
        fits = {"odds of occurrence": self.occurrence, "mean size": self.size, "overall mean": self}
        tables = [
            fit.contrasts(alpha=alpha, exponentiate=True, control=control).add_suffix(f": {name}", axis=0)
            for name, fit in fits.items()
        ]
        return plot_intervals(pd.concat(tables), limits_title("Ratios", alpha), ratios=True, ax=ax)

    def summary(self) -> Summary:
        """Each part's ratios, the ratio and difference of the overall means, and the joint test."""
        shown = ["estimate", "se", "lower", "upper", "df", "p"]
        name = response_name(self._model)
        tables = {
            f"Occurrence: odds ratio for {name} > 0": self.occurrence.contrasts(exponentiate=True),
            f"Size: ratio of means where {name} > 0": self.size.contrasts(exponentiate=True),
            "Overall: ratio of means": self.contrasts(exponentiate=True),
            "Overall: difference of means": self.contrasts(scale="response"),
        }
        body: list[Table | str] = [Table(table[shown], caption) for caption, table in tables.items()]
        body.append(Table(self.means(), "Overall means"))
        try:
            test = self.joint_test()
            row = {test.distribution: test.statistic, "df": test.df_num, "df_denom": test.df_denom, "p": test.pvalue}
            body.append(Table(pd.DataFrame([row]), "Joint test of no effect on either part", index=False))
        except NotEstimableError as error:
            body.append(str(error))
        facts = {"Formula": self.formula, "Visits": self.nobs, "Above zero": self.size.nobs}
        facts["Patients"] = len(self._model.patients)
        facts |= {f"Correlation, {name}": part._working_correlation() for name, part in self._parts()}
        notes = ["Ratios are first over second, and limits are at 95%.", *self._notes()]
        return Summary("Two-part model: logit for occurrence, gamma with log link for size", facts, body, notes)

    def _parts(self) -> tuple[tuple[str, GEEResult], ...]:
        return ("occurrence", self.occurrence), ("size", self.size)

    def _scale(self, ratio: bool) -> Scale:
        mean = f"the overall mean of {response_name(self._model)}"
        if ratio:
            return Scale(f"differences in the log of {mean}", f"ratios of {mean}")
        return Scale(f"differences in {mean}")

    def _table(self, estimates: Floats, rows: Floats, labels: list[Any], alpha: float) -> pd.DataFrame:
        covariance = self._overall.covariance
        return t_table(labels, estimates, np.sqrt(np.diag(covariance.of(rows))), covariance.df(rows), alpha)

    def _notes(self) -> list[str]:
        notes = [
            *self.occurrence._method_notes(),
            "Overall means include the zeros, are averaged over the visits used, and allow for the correlation of "
            "the two parts.",
            *self.cautions,
        ]
        if len(self._overall.covariance.lone):
            notes.append(
                "In an overall mean, a term that rests on one patient adds its model-based variance. "
                "Where that would be much of the whole, no standard error is given."
            )
        if absent := len(self._model.patients) - len(self.size._model.patients):
            notes.append(f"Patients with only zeros, who inform the occurrence alone: {absent:,}.")
        parts = [f"For each part: {note}" for note in interaction_note(self._model)]
        return [*notes, *parts, *self._model.notes()]


def fit_two_part(model: Model, options: GeeOptions) -> TwoPartResult:
    """Fit both parts, with the working correlation and sandwich of `options`."""
    name, positive = response_name(model), model.y > 0
    refuse_values(model, model.y < 0, "A two-part response must be zero or more", "Correct the negative values.")
    treatment_contrasts(model)
    if positive.all():
        raise DataError(f'{name} is never zero, so there is no occurrence to model. Use fit_gee(family="gamma").')
    if np.isin(model.y, (0, 1)).all() and positive.any():
        raise DataError(f'{name} is only 0 or 1, so there is no size to model. Use fit_gee(family="binomial").')
    binary = _occurrence_model(model)
    logit, gamma = replace(options, family="binomial"), replace(options, family="gamma")
    with _naming("occurrence"):
        chance = solve_or_explain(binary, logit)
        occurrence = fit_gee(binary, logit, solution=chance)
    with _naming("size"):
        above = without_rows(model, ~positive, f"{name} zero")
        # The overall mean needs the size in the columns and patient numbers of the whole model.
        amount = gamma.solve(model, positive)
        same = len(above.patients) == len(model.patients) and np.array_equal(above.x, model.x[positive])
        size = fit_gee(above, gamma, solution=amount if same else None)
    return TwoPartResult(occurrence, size, model, overall_means(chance, amount, model.x, _under_each_treatment(model)))


def _under_each_treatment(model: Model) -> Iterator[Floats]:
    """``model.x``, were every visit given each treatment in turn."""
    direct = [term for term in model.formula.terms if term.is_direct]
    if all(term.name in ("trt", "C(trt)", "trt_code") for term in direct):
        # These columns depend on nothing else, so the formula need not run again.
        effects = treatment_effects(model)[:, model.kept]
        varies = np.isin(model.kept, np.concatenate([model.term_columns[term] for term in direct]))
        return (np.where(varies, effect, model.x) for effect in effects)
    return (model.encoding.with_treatment(k)[:, model.x_columns] for k in range(len(model.trial.treatments)))


def _occurrence_model(model: Model) -> Model:
    """The same columns, not coded again, with the response ``I(y > 0)``."""
    formula, response = model.formula, model.formula.response
    assert response is not None
    event = replace(response, name=f"I({response.name} > 0)", code=f"I({response.code} > 0)")
    right = formula.text.partition("~")[2]
    encoding = replace(model.encoding, formula=replace(formula, response=event, text=f"{event.name} ~{right}"))
    vars(encoding).update(vars(model.encoding) | vars(encoding))
    return replace(model, encoding=encoding, response=(model.y > 0).astype(float))


@contextmanager
def _naming(part: str) -> Iterator[None]:
    try:
        yield
    except NotEstimableError as error:
        raise NotEstimableError(f"In the {part} part. {error}") from None
