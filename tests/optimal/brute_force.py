"""Textbook generalized least squares on dense matrices, for many allocations at once. Nothing here is the package's."""

from dataclasses import dataclass, field
from itertools import combinations, product

import numpy as np
import pandas as pd

import crossdesign as cd

CARRYOVER = {
    "none": "trt",
    "additive": "trt + carry(trt)",
    "second order": "trt + carry(trt) + carry(trt, lag=2)",
    "self and mixed": 'trt + carry(trt, into="self") + carry(trt, into="other")',
    "none into self": 'trt + carry(trt, into="other")',
    "decay": 'trt + carry(trt, into="self")',
    "placebo": 'trt + carry(trt, placebo=["A"])',
    "proportional": "proportional(trt, 0.25)",
    "interaction": "trt * carry(trt)",
}
PATIENT = {"fixed": " + C(patient)", "random": " + (1|patient)", "none": ""}


@dataclass
class Setting:
    """A model on the visits of `frame`, whose column y is missing where a visit does not count."""

    frame: pd.DataFrame
    count: int
    carryover: str = "none"
    factor: str | None = "period"
    patient: str = "fixed"
    corr: object = None
    criterion: object = "A"
    probability: list = field(default_factory=list)

    @property
    def formula(self):
        return CARRYOVER[self.carryover] + (f" + C({self.factor})" if self.factor else "") + PATIENT[self.patient]

    @property
    def options(self):
        options = {"corr": self.corr, "observed": "y"}
        if self.probability:
            return options | {"outcome": cd.BinaryOutcome(dict(zip("ABCD", self.probability, strict=False)))}
        return options | ({"variance_ratio": 0.5} if self.patient == "random" else {})

    def design(self, allocation):
        columns = ["patient", "y", *(["week", "day"] if "daytype" in self.frame else ["period"])]
        frame = self.frame[columns].assign(trt=np.array(list("ABCD"))[allocation])
        return cd.CrossoverDesign.from_frame(frame, treatments=list("ABCD"[: self.count]), span="recorded")

    def every_allocation(self):
        return np.array(list(product(range(self.count), repeat=len(self.frame))))

    def _correlation(self):
        period, same = self.frame["period"].to_numpy(), self._same_patient()
        if isinstance(self.corr, cd.AR1):
            time = period
            if self.corr.by == "day":
                time = 7 * self.frame["week"].to_numpy() + self.frame["day"].cat.codes.to_numpy()
            return same * self.corr.rho ** np.abs(time[:, None] - time)
        if isinstance(self.corr, cd.Unstructured):
            return same * np.array(self.corr.correlations)[np.ix_(period - 1, period - 1)]
        rho = self.corr.rho if self.corr else 0
        return same * rho + (1 - rho) * np.eye(len(period))

    def _same_patient(self):
        patient = self.frame["patient"].to_numpy()
        return patient[:, None] == patient

    def _columns(self, allocations):
        """The columns, and the rows over the first of them that give each treatment's effect."""
        count, period = self.count, self.frame["period"].to_numpy()
        now = np.eye(count)[allocations]
        before, earlier = (np.roll(now, lag, axis=1) * (period > lag)[:, None] for lag in (1, 2))
        effects = np.eye(count)
        blocks = {
            "none": [now],
            "additive": [now, before],
            "second order": [now, before, earlier],
            "self and mixed": [now, before * now, before * (1 - now)],
            "none into self": [now, before * (1 - now)],
            "decay": [now, before * now],
            "placebo": [now, before[..., 1:]],
            "proportional": [now + 0.25 * (before - before.mean(axis=2, keepdims=True))],
            "interaction": [now * (period == 1)[:, None], *(now * before[..., [k]] for k in range(count))],
        }[self.carryover]
        if self.carryover == "interaction":
            effects = np.tile(effects, count + 1) / (count + 1)
        for name in [self.factor, "patient" if self.patient == "fixed" else None]:
            if name:
                dummies = pd.get_dummies(self.frame[name].astype(str)).to_numpy(float)
                blocks.append(np.broadcast_to(dummies, (len(allocations), *dummies.shape)))
        columns = np.concatenate(blocks, axis=2)
        return columns, np.pad(effects, [(0, 0), (0, columns.shape[2] - effects.shape[1])])

    def covariances(self, allocations, contrasts):
        """The covariance of the contrasts for each allocation, and whether they can be estimated."""
        seen = self.frame["y"].notna().to_numpy()
        columns, effects = self._columns(allocations)
        if self.probability:
            chance = np.array(self.probability)[allocations]
            columns = columns * np.sqrt(chance * (1 - chance))[..., None]
        variance = self._correlation() + 0.5 * (self.patient == "random") * self._same_patient()
        white = np.linalg.inv(np.linalg.cholesky(variance[np.ix_(seen, seen)])) @ columns[:, seen]
        information = white.mT @ white
        inverse, rows = np.linalg.pinv(information, rcond=1e-10, hermitian=True), contrasts @ effects
        return rows @ inverse @ rows.T, np.abs(rows @ inverse @ information - rows).max(axis=(1, 2)) < 1e-7

    def values(self, allocations):
        """The criterion of each allocation."""
        unit = np.eye(self.count)
        if isinstance(self.criterion, dict):
            contrasts, weights = np.array(list(self.criterion)), np.array(list(self.criterion.values()))
        else:
            contrasts = np.array([unit[b] - unit[a] for a, b in combinations(range(self.count), 2)])
            weights = np.ones(len(contrasts))
        covariances, estimable = self.covariances(allocations, contrasts)
        values = np.einsum("nkk,k->n", covariances, weights / weights.sum())
        if self.criterion in ("D", "E"):
            principal = np.abs(np.linalg.eigvalsh(covariances)[:, 1 - self.count :]) * 2 / self.count
            values = principal.prod(axis=1) ** (1 / (self.count - 1)) if self.criterion == "D" else principal[:, -1]
        return np.where(estimable, values, np.inf)


def period_frame(lengths):
    rows = [(patient, period) for patient, length in enumerate(lengths, 1) for period in range(1, length + 1)]
    return pd.DataFrame(rows, columns=["patient", "period"]).assign(y=0.0)


def weekly_frame(patients, weeks):
    frame = cd.CrossoverDesign.generate(patients, weeks, scheme=cd.DualWeeks(), seed=1).to_frame()
    return frame.assign(y=0.0)


def random_setting(rng):
    """A problem small enough to try every allocation."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    count, weekly = pick(2, 2, 3), rng.random() < 0.3
    if weekly:
        two = [({"MWF": 1, "MF": 1}, 2), ({"MWF": 1}, 3), ({"MF": 1}, 5), ({"MWF": 2, "MF": 2}, 1)]
        frame = weekly_frame(*(pick(*two) if count == 2 else ({"MF": 1}, 3)))
    else:
        two = [(3, 3, 3), (2,) * 5, (4, 4), (5, 5), (4, 3, 3), (10,), (2,) * 4]
        frame = period_frame(pick(*two) if count == 2 else pick((3, 3), (2, 2, 2), (4, 3), (7,), (3, 2, 2)))
    if rng.random() < 0.4:
        frame.loc[rng.integers(len(frame)), "y"] = np.nan
    root = np.round(rng.normal(size=(10, 3)) / 4, 1).clip(-0.5, 0.5)
    given = root @ root.T
    np.fill_diagonal(given, 1)
    corrs = [cd.AR1(0.5), cd.AR1(-0.4), cd.Exchangeable(0.3), cd.Exchangeable(-0.1), cd.Unstructured(given)]
    weighted = {(-1, 1, 0): 3, (-1, 0, 1): 1} if count == 3 else {(-2, 2): 1}
    patient = pick("fixed", "fixed", "random", "none")
    return Setting(
        frame,
        count,
        # The interaction's contrast depends on which carryovers occur, so its allocations are not comparable.
        carryover=pick("none", "none", "none", "additive", *list(CARRYOVER)[:-1]),
        factor=pick("daytype", "daytype", "week") if weekly else pick("period", None),
        patient=patient,
        corr=pick(None, None, None, None, *corrs, *([cd.AR1(0.8, by="day")] if weekly else [])),
        criterion=pick("A", "D", "E", weighted, {(-1, 0.5, 0.5): 1} if count == 3 else "A"),
        probability=[0.5, 0.9, 0.3][:count] if patient != "random" and rng.random() < 0.2 else [],
    )
