"""Known correlation between the errors of one patient's visits."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass

import numpy as np

from .arguments import check_choice, check_number
from .arrays import Floats, Ints
from .errors import DesignError


class Correlation(ABC):
    """A correlation structure within the patient. Different patients are independent."""

    @abstractmethod
    def matrix(self, period: Ints, days: Floats | None) -> Floats:
        """The correlation matrix of one patient's visits, given their periods and elapsed days."""

    @abstractmethod
    def describe(self) -> str:
        """A phrase for summaries."""


def _check_rho(rho: float) -> float:
    if abs(check_number("rho", rho)) >= 1:
        raise DesignError(f"rho is a correlation, so it must lie strictly between -1 and 1, not {rho!r}.")
    return float(rho)


@dataclass(frozen=True)
class AR1(Correlation):
    """Correlation that decays with the distance between two visits.

    Parameters
    ----------
    rho : float
        The correlation at distance 1.
    by : {"visit", "day"}
        Measure distance in scheduled visits, missed ones included, or in elapsed days.

    Examples
    --------
    >>> cd.AR1(0.3).describe()
    'AR(1) errors by visit, rho = 0.3'
    """

    rho: float
    _: KW_ONLY
    by: str = "visit"

    def __post_init__(self) -> None:
        object.__setattr__(self, "rho", _check_rho(self.rho))
        check_choice("by", self.by, ("visit", "day"))

    def matrix(self, period: Ints, days: Floats | None) -> Floats:
        """The correlation matrix of one patient's visits, given their periods and elapsed days."""
        time = period if self.by == "visit" else days
        if time is None:
            raise DesignError('This trial has periods but no days. Use by="visit", or give dates.')
        return self.rho ** np.abs(np.subtract.outer(time, time)).astype(float)

    def describe(self) -> str:
        """A phrase for summaries."""
        return f"AR(1) errors by {self.by}, rho = {self.rho:g}"


@dataclass(frozen=True)
class Exchangeable(Correlation):
    """The same correlation between any two visits of a patient.

    Parameters
    ----------
    rho : float
        It must exceed -1/(n - 1) for a patient with n visits.

    Examples
    --------
    >>> cd.Exchangeable(0.5).describe()
    'exchangeable errors, rho = 0.5'
    """

    rho: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "rho", _check_rho(self.rho))

    def matrix(self, period: Ints, days: Floats | None) -> Floats:
        """The correlation matrix of one patient's visits, given their periods and elapsed days."""
        visits = len(period)
        if 1 + (visits - 1) * self.rho <= 1e-12:
            raise DesignError(
                f"{visits} visits cannot all have correlation {self.rho:g} with each other. "
                f"Give rho above {-1 / (visits - 1):.4g}."
            )
        return np.full((visits, visits), self.rho) + (1 - self.rho) * np.eye(visits)

    def describe(self) -> str:
        """A phrase for summaries."""
        return f"exchangeable errors, rho = {self.rho:g}"
