"""A GEE fit, and the checks that stand between a solution and a reported number."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arguments import counted, listing
from ...arrays import Floats
from ...display.summary import Summary
from ...errors import NotEstimableError
from ...formula.estimands import treatment_contrasts
from ...formula.matrices import Model
from ..covariance import DenseCovariance
from ..responses import check_response, response_name, warn_of
from ..result import FitResult
from ..separation import describe_separation, separation_caution, separation_error
from ..subsets import without_rows
from .families import LINKS, moments
from .options import GeeOptions
from .sandwich import Sandwich
from .solver import SeparationError, Solution

_CORRELATION_NAMES = {"ar1": "AR(1) by visit", "ar1-day": "AR(1) by day"}
_COVARIANCE_NOTES = {
    "cr2": "Standard errors are from the CR2 sandwich by patient, with Satterthwaite degrees of freedom.",
    "jackknife": "Standard errors are from a one-step jackknife by patient, with t on one fewer df than patients.",
    "mancl-derouen": "Standard errors are from the Mancl-DeRouen sandwich, with t on one fewer df than patients.",
    "robust": "Standard errors are from the plain sandwich by patient, with z tests.",
}
_FEW_PATIENTS = 5
_ENOUGH_FOR_PLAIN_SANDWICH = 40


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GEEResult(FitResult):
    """A fit by generalized estimating equations, from `CrossoverDesign.fit_gee`.

    Attributes
    ----------
    rho : float
        The working correlation; 0 under independence.
    scale : float
        The dispersion: the sum of squared Pearson residuals over `df_resid`.
    cautions : tuple of str
        What was warned about when the model was fitted. The summary repeats them.

    Examples
    --------
    >>> fit = cd.datasets.simulated_haemodialysis().fit_gee("I(y > 0) ~ trt", family="binomial")
    >>> fit.family, fit.corr, fit.cov_type, fit.cautions
    ('binomial', 'exchangeable', 'jackknife', ())
    """

    _covariance: Sandwich
    _options: GeeOptions
    rho: float
    scale: float
    cautions: tuple[str, ...]

    @property
    def family(self) -> str:
        """The name of the family."""
        return self._options.family

    @property
    def corr(self) -> str:
        """The name of the working correlation."""
        return self._options.corr

    @property
    def cov_type(self) -> str:
        """The name of the sandwich."""
        return self._options.cov_type

    def _title(self) -> str:
        return f"Generalized estimating equations: {self.family} family, {self._link()} link"

    def _link(self) -> str:
        return LINKS[self.family]

    def _df(self, rows: Floats) -> Floats:
        return self._covariance.df(rows)

    def _joint_df(self, rows: Floats) -> tuple[float, float]:
        return self._covariance.f_reference(rows)

    def _refit(self, model: Model) -> GEEResult:
        fit = fit_gee(model, self._options)
        warn_of(fit.cautions)
        return fit

    def _model_covariance(self) -> DenseCovariance:
        return DenseCovariance(self._covariance.model_based)

    def _scaled_residuals(self) -> Floats:
        return (self._model.y - self._fitted) / moments(self.family, self._model.x @ self._estimates)[2]

    def _working_correlation(self) -> str:
        name = _CORRELATION_NAMES.get(self.corr, self.corr)
        how = "" if self._options.rho is None else " (given)"
        return name if name == "independence" else f"{name}, rho = {self.rho:z.3f}{how}"

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"Working correlation": self._working_correlation(), "Dispersion": self.scale}

    def _method_notes(self) -> list[str]:
        note, patients = _COVARIANCE_NOTES[self.cov_type], len(self._model.patients)
        if self.cov_type == "robust" and patients < _ENOUGH_FOR_PLAIN_SANDWICH:
            note += f" With {patients} patients these reject too often: prefer the default cov_type."
        averaged = ["Effects are averages over patients, not effects within one."] if self._link() == "logit" else []
        return [note, *averaged]

    def summary(self) -> Summary:
        """The contrasts and the parameters, with footnotes."""
        summary, names = super().summary(), self._model.names
        return replace(summary, notes=[*summary.notes, *_overstated(self._covariance, names, np.eye(len(names)))])

    def _notes(self) -> list[str]:
        fractions = self.family == "poisson" and (self._model.y % 1).any()
        counts = ["Some counts are not whole numbers; only the Poisson mean and variance are used."] * bool(fractions)
        return [*self._method_notes(), *self.cautions, *counts, *super()._notes()]


def fit_gee(model: Model, options: GeeOptions, *, solution: Solution | None = None) -> GEEResult:
    """Fit a model, unless its `solution` is at hand."""
    check_response(model, options.family)
    labels, rows = _contrasts(model)
    solution = solution or solve_or_explain(model, options)
    cautions = []
    if solution.separated.any():
        description = describe_separation(model, solution.separated)
        for label in np.array(labels)[~solution.space.determines(rows)]:
            raise separation_error(description, label)
        cautions.append(separation_caution(description))
        model = without_rows(model, solution.separated, "the response predicted perfectly")
        labels, rows = _contrasts(model)
        solution = solve_or_explain(model, options)
    _check_contrasts(model, solution.covariance, labels, rows)
    return GEEResult(
        _model=model,
        _estimates=solution.estimates,
        _covariance=solution.covariance,
        _fitted=solution.fitted,
        _options=options,
        rho=solution.rho,
        scale=solution.scale,
        cautions=(*cautions, *_cautions(model, solution, labels, rows)),
    )


def solve_or_explain(model: Model, options: GeeOptions) -> Solution:
    """The solution, with complete separation put in the user's own terms."""
    try:
        return options.solve(model)
    except SeparationError:
        if np.ptp(model.y) == 0:
            raise separation_error(f"{response_name(model)} is {model.y[0]:g} at every visit") from None
        raise separation_error(describe_separation(model, np.ones(len(model.y), dtype=bool))) from None


def _contrasts(model: Model) -> tuple[list[str], Floats]:
    if any(term.is_direct for term in model.formula.terms):
        return treatment_contrasts(model)
    return [], np.empty((0, len(model.names)))


def _check_contrasts(model: Model, covariance: Sandwich, labels: list[str], rows: Floats) -> None:
    for row, direction in np.argwhere(covariance.rests_on(rows)):
        raise NotEstimableError(
            f"{labels[row]} rests on one patient, patient {model.patients[covariance.lone_patients[direction]]}: "
            "it cannot be estimated without them, so the differences between patients give it no standard error. "
            "Remove the term or the treatment that only this patient has."
        )
    for label in np.array(labels)[covariance.vanishes(rows)]:
        raise NotEstimableError(
            f"The patients agree exactly on {label}, so its sandwich standard error is zero, which cannot be "
            "believed. Use permutation_test(), or fit_conditional() for a binary response."
        )


def _overstated(covariance: Sandwich, labels: list[str], rows: Floats) -> list[str]:
    thin = np.array(labels)[covariance.overstates_df(rows)]
    if not len(thin):
        return []
    return [
        f"Only a few of the patients inform {listing(thin)}, so the limits may be too narrow. "
        'cov_type="cr2" lowers the degrees of freedom to match.'
    ]


def _cautions(model: Model, solution: Solution, labels: list[str], rows: Floats) -> list[str]:
    covariance, names, cautions = solution.covariance, np.array(model.names), []
    each = np.eye(len(names))
    resting = covariance.rests_on(each)
    if resting.any():
        owners = [model.patients[k] for k in np.unique(covariance.lone_patients[resting.any(axis=0)])]
        cautions.append(
            f"No standard error is given for {listing(names[resting.any(axis=1)])}: each rests on one patient "
            f"(patient{'s' * (len(owners) > 1)} {listing(owners)}). Nor is one for a mean that includes them."
        )
    if (agreed := covariance.vanishes(each) & ~resting.any(axis=1)).any():
        cautions.append(f"No standard error is given for {listing(names[agreed])}: the patients agree exactly.")
    cautions += _overstated(covariance, labels, rows)
    if solution.rho_replaced:
        cautions.append(
            "The estimate of the working correlation is at or past the edge of what is possible, so "
            f"{solution.rho:g} is used instead. That affects only precision. To choose a value, give one, as in "
            "corr=Exchangeable(0.8)."
        )
    if len(model.patients) < _FEW_PATIENTS:
        cautions.append(
            f"Few clusters: the standard errors rest on only {counted(len(model.patients), 'patient')}, and are "
            "rough. Compare the result with permutation_test()."
        )
    return cautions
