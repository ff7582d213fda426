"""Randomization tests the slow way: list the allocations, and fit each with dense least squares."""

from functools import lru_cache

import numpy as np
import pandas as pd
import scipy

import crossdesign as cd


class Coins(cd.Scheme):
    """A user's scheme whose score is not centred at zero."""

    per_patient = True

    def describe(self):
        return "Each patient tosses a biased coin for each of two halves."

    def enumerate(self, visits):
        for first in (0, 1):
            for second in (0, 1):
                yield self._labels(visits, first, second), (0.3, 0.7)[first] * (0.6, 0.4)[second]

    def draw(self, visits, stream):
        return self._labels(visits, stream.uniform() < 0.7, stream.uniform() < 0.4)

    def _labels(self, visits, first, second):
        period = visits["period"].to_numpy()
        return visits["trt"].cat.categories[(np.where(period <= 2, int(first), int(second)) + period) % 2]


SMALL = {
    "dual": ({"patients": {"MWF": 1, "MF": 1}, "weeks": 2}, cd.DualWeeks()),
    "dual, four weeks": ({"patients": {"MF": 1}, "weeks": 4}, cd.DualWeeks()),
    "dual, own weights": ({"patients": {"MWF": 1}, "weeks": 4}, cd.DualWeeks({"ABA": 3, "AAB": 1})),
    "dual, odd weeks": ({"patients": {"MF": 2}, "weeks": 3}, cd.DualWeeks({"AB": 1})),
    "dual, one spare week": ({"patients": {"MWF": 1}, "weeks": 3}, cd.DualWeeks()),
    "within": ({"patients": 1, "periods": 9}, cd.WithinPatient()),
    "within, two patients": ({"patients": 2, "periods": 5}, cd.WithinPatient()),
    "blocks": ({"patients": 2, "periods": 6}, cd.PermutedBlocks(2)),
    "unfinished blocks": ({"patients": 2, "periods": 5}, cd.PermutedBlocks(4)),
    "sequences": ({"patients": 6, "periods": 3}, cd.SequenceShuffle(["ABB", "BAA", "ABA"])),
    "own": ({"patients": 3, "periods": 4}, Coins()),
}
THREE_TREATMENTS = {
    "rotated": ({"patients": {"MF": 2}, "weeks": 3, "treatments": 3}, cd.DualWeeks({"AB": 1})),
    "rotated, spare week": ({"patients": {"MF": 1}, "weeks": 4, "treatments": 3}, cd.DualWeeks()),
    "latin": ({"patients": 6, "periods": 3, "treatments": 3}, cd.SequenceShuffle(["ABC", "BCA", "CAB"])),
}
OUTCOMES = {
    "normal": lambda rng, size: rng.normal(size=size),
    "tied": lambda rng, size: rng.integers(3, size=size) / 10,
    "mostly zero": lambda rng, size: rng.exponential(size=size) * (rng.random(size) < 0.3),
    "offset": lambda rng, size: 1e6 + rng.integers(5, size=size) / 10,
    "constant": lambda rng, size: np.full(size, 0.1),
}


def with_y(design, y):
    return design.with_outcomes(design.to_frame()[["patient", "period"]].assign(y=y))


def random_trial(layout, seed, outcome="normal", missed=0):
    keywords, scheme = layout
    design, rng = cd.CrossoverDesign.generate(**keywords, scheme=scheme, seed=seed), np.random.default_rng(seed)
    y = OUTCOMES[outcome](rng, len(design.to_frame()))
    y[rng.choice(len(y), missed, replace=False)] = np.nan
    return with_y(design, y)


def dummies(values):
    return (pd.factorize(np.asarray(values))[0][:, None] == np.arange(len(set(values)))).astype(float)


@lru_cache(maxsize=256)
def span(columns, rows):
    return scipy.linalg.orth(np.frombuffer(columns).reshape(rows, -1), rcond=1e-10)


class Brute:
    """`extra` gives more nuisance columns from the treatment numbers."""

    def __init__(self, trial, factors=("patient",), extra=None):
        self.frame = frame = trial.to_frame()
        self.count, self.extra = len(trial.treatments), extra
        self.given, self.y = frame["trt"].cat.codes.to_numpy(), frame["y"].to_numpy()
        self.fixed = np.hstack([np.ones((len(frame), 1)), *(dummies(frame[name]) for name in factors)])
        options, chances = zip(*cd.Scheme.enumerate(trial.scheme, frame), strict=True)
        self.allocations = np.array([[trial.treatments.index(label) for label in option] for option in options])
        self.chances = np.array(chances)

    def fit(self, codes, y):
        """Statistics by name; those that need estimable contrasts are missing when they are not."""
        seen = ~np.isnan(y)
        # Differences from the first value, rounded, undo an offset exactly.
        y = np.round(y[seen] - y[seen][0], 8 if np.nanmin(y) > 1e5 else 15)
        z = (self.fixed if self.extra is None else np.hstack([self.fixed, self.extra(self.frame, codes)]))[seen]
        both = np.column_stack([codes[seen, None] == np.arange(1, self.count), y])
        basis = span(z.tobytes(), len(z))
        rank, left = basis.shape[1], both - basis @ (basis.T @ both)
        x, r = left[:, :-1], left[:, -1] * (np.abs(left[:, -1]).max() > 1e-10)
        found = {"score": 2 * x[:, 0] @ r}
        if np.linalg.eigvalsh(x.T @ x)[0] < 1e-9:
            return found
        covariance = np.pad(np.linalg.inv(x.T @ x), (1, 0))
        effects = np.round(covariance[:, 1:] @ x.T @ r, 13)
        explained = effects[1:] @ x.T @ r
        variance = max(r @ r - explained, 1e-11 * (r @ r), 1e-300) / max(len(y) - rank - x.shape[1], 1)
        pairs = [(b, a) for a in range(self.count) for b in range(a + 1, self.count)]
        spreads = np.array([covariance[a, a] + covariance[b, b] - 2 * covariance[a, b] for b, a in pairs])
        t = np.array([effects[b] - effects[a] for b, a in pairs]) / np.sqrt(spreads * variance)
        t, f = np.clip(t, -1e4, 1e4), min(explained / x.shape[1] / variance, 1e8)
        return found | {"estimate": effects[1], "studentized": t[0], "F": f, "t": t}

    def values(self, name, y=None):
        """The observed statistic, each allocation's, and the allocations' chances given that it is defined."""
        y = self.y if y is None else y
        if name == "ranks":
            name, y = "score", pd.Series(y).rank().to_numpy()
        fits = [self.fit(codes, y) for codes in self.allocations]
        defined = np.array([name in fit for fit in fits])
        chances = self.chances[defined] / self.chances[defined].sum()
        return self.fit(self.given, y)[name], np.array([fit[name] for fit in fits if name in fit]), chances

    def pvalue(self, name, alternative="two-sided", effect=0.0):
        observed, values, chances = self.values(name, self.y - effect * self.given)
        turn = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative]
        return chances[turn(values) >= turn(observed) - 1e-9 * (1 + abs(observed))].sum()

    @property
    def is_estimable(self):
        return "estimate" in self.fit(self.given, self.y)


def carryover(frame, codes):
    return dummies(np.where(frame["period"] > 1, np.roll(codes, 1), -1))


def sequences(frame, codes):
    return dummies(pd.Series(codes.astype(str)).groupby(frame["patient"].to_numpy()).transform("".join))
