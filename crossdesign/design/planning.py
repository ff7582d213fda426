"""Power and simulation for a design."""

from __future__ import annotations

from dataclasses import replace
from typing import Self

import numpy as np

from ..arguments import check_seed
from ..outcomes.base import Outcome
from ..outcomes.sampling import Sampler
from .core import DesignCore


class Planning(DesignCore):
    """Methods for planning."""

    def simulate(self, outcome: Outcome, *, seed: int | None = None) -> Self:
        """The design with a simulated outcome ``y``, in place of any that it had.

        Parameters
        ----------
        outcome : NormalOutcome, BinaryOutcome, GammaOutcome, CountOutcome or TwoPartOutcome
            The model to draw from. ``y`` is missing at the visits that it loses.
        seed : int, optional
            With none, one is drawn. The design's notes record it.

        Examples
        --------
        >>> design = cd.CrossoverDesign.generate({"MWF": 7, "MF": 2}, weeks=10, treatments=["A", "H"], seed=1)
        >>> trial = design.simulate(cd.BinaryOutcome({"A": 0.5, "H": 0.72}), seed=1)
        >>> sorted(trial.to_frame()["y"].unique().tolist())
        [0.0, 1.0]
        """
        trial, seed = self._trial, check_seed(seed)
        y = Sampler(outcome, trial).draw(trial.allocation[None], np.random.default_rng(seed))[0]
        start = "y is simulated"
        notes = (
            *(note for note in trial.notes if not note.startswith(start)),
            f"{start} with seed {seed}: {outcome.describe()}.",
        )
        return self._with_trial(replace(trial.with_columns({"y": y}), notes=notes))
