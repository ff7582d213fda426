"""Logistic regression conditional on each patient's number of events."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arguments import counted, listing
from ..arrays import Bools, Floats, Ints
from ..errors import FormulaError, NotEstimableError
from ..formula.estimands import treatment_contrasts
from ..formula.matrices import Model, build_model
from ..formula.parse import parse_formula
from ..layout.trial import Trial
from ..linalg import demean, group_means, independent_columns
from .conditional_likelihood import ConditionalPoint, maximise_conditional
from .covariance import DenseCovariance
from .responses import check_response, response_name, warn_of
from .result import FitResult
from .separation import column_space, describe_separation, separated_rows, separation_caution, separation_error

_ITERATIONS_BEFORE_SUSPICION = 10


@dataclass(frozen=True, eq=False)
class _WithinPatients(Model):
    """A model whose parameters are what varies within the patients who have both responses.

    `separated` lists the trial's rows that are predicted perfectly, and so inform nothing else.
    """

    separated: tuple[int, ...] = ()

    @cached_property
    def mixed(self) -> Bools:
        """Whether each patient has both responses."""
        return group_means(self.y, self.groups) % 1 > 0

    @cached_property
    def informative(self) -> Bools:
        """The rows that enter the likelihood."""
        return self.mixed[self.groups] & ~np.isin(self.rows, self.separated)

    @cached_property
    def strata(self) -> Ints:
        """Each informative row's patient, numbered from 0."""
        return np.unique(self.groups[self.informative], return_inverse=True)[1]

    @cached_property
    def _reduction(self) -> tuple[Ints, Ints, Floats]:
        # Carryover comes last and reversed, so that it loses its reference level, as in other fits.
        carried = {term: term.has_carryover and not term.is_direct for term in self.encoding.terms}
        columns = self.encoding.term_columns
        terms = sorted(carried, key=carried.__getitem__)
        order = np.concatenate([columns[term][:: -1 if carried[term] else 1] for term in terms])
        block = self.encoding.matrix[self.informative][:, order]
        scales = np.maximum(np.linalg.norm(block - block.mean(axis=0), axis=0), 1e-5 * np.linalg.norm(block, axis=0))
        kept, aliased, recipe = independent_columns(demean(block, self.strata), scales)
        ranks = np.argsort(order[kept])
        return order[kept][ranks], order[aliased], recipe[ranks]

    @cached_property
    def x_columns(self) -> Ints:
        """The columns of ``encoding.matrix`` that make up `x`."""
        return self._reduction[0]

    @cached_property
    def alias_recipe(self) -> Floats:
        """Each aliased column as a combination of the parameters' columns, within patients."""
        return self._reduction[2]

    def notes(self) -> list[str]:
        """Footnotes on the rows and columns that were left out."""
        notes = super().notes()[: -1 if len(self.aliased) else None]
        if dropped := [self.all_names[k] for k in np.sort(self.aliased) if self.all_names[k] != "Intercept"]:
            notes.append(f"Dropped as constant or aliased within informative patients: {listing(dropped, most=12)}.")
        return notes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConditionalResult(FitResult):
    """A conditional logistic regression, from `CrossoverDesign.fit_conditional`.

    There is no intercept. `fittedvalues` are chances given the patient's number of events, and `nobs` counts the
    visits of uninformative patients too, as R's ``clogit`` does.

    Attributes
    ----------
    llf : float
        The conditional log likelihood at its maximum.
    cautions : tuple of str
        What was warned about when the model was fitted. The summary repeats them.

    Examples
    --------
    >>> fit = cd.datasets.simulated_haemodialysis().fit_conditional("I(y > 0) ~ trt")
    >>> list(fit.params.index), fit.uninformative_patients
    (['trt[T.H]'], ())
    """

    _model: _WithinPatients
    llf: float
    cautions: tuple[str, ...]

    @property
    def uninformative_patients(self) -> tuple[Any, ...]:
        """The patients whose response never changed."""
        return tuple(self._model.patients[k] for k in np.flatnonzero(~self._model.mixed))

    def _title(self) -> str:
        return "Logistic regression conditional on the patient"

    def _link(self) -> str:
        return "logit"

    def _df(self, rows: Floats) -> Floats:
        return np.full(len(rows), np.inf)

    def _joint_df(self, rows: Floats) -> tuple[float, float]:
        return 1.0, np.inf

    def _check_levels(self) -> None:
        raise NotEstimableError(
            "A conditional fit has no intercept, so it gives odds ratios but no probabilities or means. "
            'For those use fit_gee(family="binomial").'
        )

    def _refit(self, model: Model) -> ConditionalResult:
        fit = fit_conditional(model)
        warn_of(fit.cautions)
        return fit

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"Informative patients": int(self._model.mixed.sum()), "Log likelihood": self.llf}

    def _notes(self) -> list[str]:
        notes = [
            "Tests are z tests from the exact conditional likelihood. They take a patient's visits as independent, "
            "and the odds ratio within a patient as the same for all.",
            *self.cautions,
        ]
        if unchanged := self.uninformative_patients:
            visits = counted(int((~self._model.mixed[self._model.groups]).sum()), "visit")
            notes.append(
                f"Uninformative, because the response never changed: {counted(len(unchanged), 'patient')} "
                f"with {visits} ({listing(unchanged)})."
            )
        return [*notes, *super()._notes()]


def conditional_model(trial: Trial, formula: str, engine: str) -> Model:
    """The model of a formula, less any fixed effect of patient, which conditioning removes anyway."""
    parsed = parse_formula(formula)
    if parsed.random:
        raise FormulaError(
            f"A conditional fit removes the patients' effects, so it cannot take ({parsed.random}|patient). "
            "Remove that term."
        )
    terms = tuple(term for term in parsed.terms if not term.is_patient)
    if not any(term.factors for term in terms):
        raise FormulaError(f"{formula!r} has nothing that varies within a patient. Add a term, such as trt.")
    return build_model(trial, replace(parsed, terms=terms), engine=engine, absorb=False)


def fit_conditional(given: Model) -> ConditionalResult:
    """Maximise the conditional likelihood."""
    check_response(given, "binomial")
    model = _WithinPatients(given.encoding, given.y, given.left_out, None)
    if not model.mixed.any():
        raise NotEstimableError(
            f"No patient is informative: {response_name(model)} never changes within a patient, so conditioning "
            "leaves nothing. Check that the response is the right column."
        )
    _check_estimable(model)
    cautions: list[str] = []
    point, transform, converged = _maximise(model, most=_ITERATIONS_BEFORE_SUSPICION)
    if not converged:
        model, cautions = _without_separation(model, model.x[model.informative] @ transform)
        point, transform, converged = _maximise(model)
    if not converged:
        raise NotEstimableError("The conditional likelihood did not converge. Remove a term.")
    fitted = model.y.copy()
    fitted[model.informative] = point.fitted
    return ConditionalResult(
        _model=model,
        _estimates=transform @ point.estimates,
        _covariance=DenseCovariance(transform @ np.linalg.solve(point.information, transform.T)),
        _fitted=fitted,
        llf=point.loglik,
        cautions=tuple(cautions),
    )


def _maximise(model: _WithinPatients, **options: int) -> tuple[ConditionalPoint, Floats, bool]:
    """The fit in orthonormal columns, the way back to the model's own, and whether it converged."""
    x = demean(model.x[model.informative], model.strata)
    transform = column_space(x).transform
    point, converged = maximise_conditional(x @ transform, model.y[model.informative], model.strata, **options)
    return point, transform, converged


def _check_estimable(model: _WithinPatients) -> None:
    informative = f"the {counted(int(model.mixed.sum()), 'patient')} whose response changed"
    if any(term.is_direct for term in model.formula.terms):
        treatment_contrasts(Model(model.encoding, model.y, model.left_out, None))
        try:
            treatment_contrasts(model)
        except NotEstimableError:
            raise NotEstimableError(
                f"A treatment contrast cannot be estimated under {model.formula.text!r}: among {informative}, it is "
                "confounded with the patient or with another term. Remove a term, or use fit_gee(), which also "
                "compares patients with each other."
            ) from None
    if not model.names:
        raise NotEstimableError(f"No term of {model.formula.text!r} varies within {informative}. Add one that does.")


def _without_separation(model: _WithinPatients, x: Floats) -> tuple[_WithinPatients, list[str]]:
    """The model without its perfectly predicted visits, if the treatments can still be compared."""
    among = model.informative
    separated = np.zeros(len(among), dtype=bool)
    separated[among] = separated_rows(demean(x, model.strata), 2 * model.y[among] - 1, model.strata)
    if not separated.any():
        return model, []
    description = f"among patients whose response changed, {describe_separation(model, separated, among)}"
    if separated[among].all():
        raise separation_error(description)
    model = replace(model, separated=tuple(model.rows[separated]))
    try:
        _check_estimable(model)
    except NotEstimableError:
        raise separation_error(description, "an odds ratio that was asked for") from None
    return model, [separation_caution(description)]
