"""Treatment contrasts as linear functions of the parameters, and whether the visits determine them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ..arguments import check_choice
from ..arrays import Floats
from ..errors import FormulaError, NotEstimableError
from ..layout.labels import treatment_pairs
from .encoding import Encoding
from .matrices import Model
from .parse import Term

_TOLERANCE = 1e-6


def average_rows(encoding: Encoding, terms: Iterable[Term], weights: str = "equal") -> Floats:
    """For each treatment, the average row of ``encoding.matrix`` were every visit given it.

    Only `terms` are filled in. With "equal" weights each combination of a term's other factors counts the
    same, as in least-squares means; with "observed", each visit does. Covariates are at their mean.
    """
    check_choice("weights", weights, ("equal", "observed"))
    count = len(encoding.trial.treatments)
    given = encoding.trial.allocation[encoding.rows]
    levels, first = np.unique(given, return_index=True)
    averages = np.zeros((count, encoding.matrix.shape[1]))
    mixed = {}
    for term in terms:
        columns = encoding.term_columns[term]
        alone = term.is_direct and term.variables <= {"trt", "trt_code"} and not term.has_carryover
        if alone and np.array_equal(levels, np.arange(count)):
            averages[:, columns] = encoding.matrix[np.ix_(first, columns)]
        elif term.is_direct:
            mixed[term] = _row_weights(encoding, term, weights)
        else:
            averages[:, columns] = _row_weights(encoding, term, weights) @ encoding.matrix[:, columns]
    for treatment in range(count if mixed else 0):
        matrix = encoding.with_treatment(treatment)
        for term, row_weights in mixed.items():
            columns = encoding.term_columns[term]
            averages[treatment, columns] = row_weights @ matrix[:, columns]
    return averages


def _row_weights(encoding: Encoding, term: Term, weights: str) -> Floats:
    others = [factor for factor in term.factors if not factor.is_direct and weights == "equal"]
    levels = [cells for cells in map(encoding.cells, others) if cells is not None]
    if not levels:
        return np.full(len(encoding.rows), 1 / len(encoding.rows))
    _, cell, sizes = np.unique(np.column_stack(levels), axis=0, return_inverse=True, return_counts=True)
    return 1 / (len(sizes) * sizes[cell.ravel()])


def treatment_effects(model: Model, weights: str = "equal") -> Floats:
    """One row over `all_names` for each treatment; the difference of two rows is their contrast."""
    direct = [term for term in model.encoding.terms if term.is_direct]
    if not direct:
        raise FormulaError(f"{model.formula.text!r} has no treatment term. Add trt to compare treatments.")
    effects = np.zeros((len(model.trial.treatments), len(model.all_names)))
    effects[:, model.coded] = average_rows(model.encoding, direct, weights)
    return effects


def treatment_contrasts(model: Model, weights: str = "equal") -> tuple[list[str], Floats]:
    """The names of all pairwise contrasts, and their rows over the parameters."""
    effects = treatment_effects(model, weights)
    seen = np.bincount(model.trial.allocation[model.rows], minlength=len(effects))
    if not seen.all():
        raise NotEstimableError(
            f"Treatment {model.trial.treatments[seen.argmin()]!r} has no usable visit, so it cannot be compared "
            "with the others. Add its outcomes, or leave it out of the trial's treatments."
        )
    pairs = treatment_pairs(model.trial.treatments)
    rows = np.array([effects[later] - effects[earlier] for later, earlier in pairs.values()])
    for name, row in zip(pairs, rows, strict=True):
        if np.abs(row).max() <= 1e-12 * np.abs(effects).max():
            raise NotEstimableError(
                f"{model.formula.text!r} forces {name} to be zero, so it cannot be estimated. Add trt as a term."
            )
    return list(pairs), estimable(model, rows, list(pairs))


def estimable(model: Model, rows: Floats, labels: Sequence[str]) -> Floats:
    """Rows over `all_names` as rows over the parameters, or an error that names the confounding."""
    kept, dropped, recipe = rows[:, model.kept], rows[:, model.aliased], model.alias_recipe
    if not len(model.aliased):
        return kept
    # Measuring each column in its own units makes the test free of the covariates' scales.
    units = np.ones(len(model.all_names))
    sizes = np.sqrt(np.mean(model.encoding.matrix**2, axis=0))
    units[model.coded] = np.where(sizes > 0, sizes, 1)
    scale = np.abs(rows / units).max(axis=1, keepdims=True) * units[model.aliased]
    failures = np.argwhere(np.abs(kept @ recipe - dropped) > _TOLERANCE * scale)
    if not len(failures):
        return kept
    row, alias = failures[0]
    involved = np.zeros(len(units), dtype=bool)
    involved[model.kept] = np.abs(recipe[:, alias]) * units[model.kept] > _TOLERANCE * units[model.aliased[alias]]
    involved[model.aliased[alias]] = True
    terms = [term for term, columns in model.term_columns.items() if term.factors and involved[columns].any()]
    partners = [term.name for term in terms if not np.any(rows[row, model.term_columns[term]])]
    cause = (
        f"it is confounded with {' and '.join(partners)}"
        if partners
        else f"some combination of levels in {' and '.join(term.name for term in terms)} never occurs"
    )
    raise NotEstimableError(
        f"{labels[row]} cannot be estimated from these visits under {model.formula.text!r}: {cause}. "
        "Remove a term from the formula, or use a design that separates them."
    )


def interaction_note(model: Model, weights: str = "equal") -> list[str]:
    """A footnote on how contrasts are averaged, when the effect of treatment depends on something else."""
    mixed = [
        term.name
        for term in model.formula.terms
        if term.is_direct and (len(term.factors) > 1 or not term.variables <= {"trt", "trt_code"})
    ]
    how = "with equal weight on each level, and covariates at their mean" if weights == "equal" else "over visits"
    return [f"The effect of treatment varies with {', '.join(mixed)}; contrasts average it {how}."] if mixed else []
