"""The best bound on a problem's criterion that can be proved quickly."""

import numpy as np

from .problem import Problem


def lower_bound(problem: Problem) -> float:
    """A value of the criterion that no allocation of these visits can go below."""
    part = problem.parts[0]
    plain = all(term.name in ("trt", "C(trt)") for term in problem.model.formula.terms if term.is_direct)
    if not plain or problem.criterion.chosen or part.corr or not part.is_uniform:
        return 0.0
    return float(problem.criterion.of(np.diag(part.ideal_variances(problem.rows))))
