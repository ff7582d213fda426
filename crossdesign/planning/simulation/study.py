"""A study from start to finish, shared out by joblib."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ...arguments import check_choice, check_count, check_probability, check_seed
from ...arrays import Floats
from ...display.progress import progress_bar
from ...errors import CrossdesignWarning, DesignError
from ...layout.labels import treatment_pairs
from ...layout.trial import Trial
from ...outcomes.base import Outcome, check_outcome
from ...outcomes.truth import without_treatment_effects
from ...outcomes.visits import visit_models
from ...schemes import Scheme
from .analysis import named_analyses
from .block_least_squares import LeastSquares
from .columns import FIELDS
from .result import Lost, PowerStudy
from .runner import Failure, Runner, make_runner
from .trials import Trials

# Runs in a task: enough to outweigh sending it, and few enough to share out evenly.
_BLOCKS_OF_LEAST_SQUARES, _RUNS_OF_PUBLIC_FITS = 8, 16
_MOST_RESULTS = 50_000_000
# Warning filters and BLAS limits belong to the process, so tasks on its threads take turns.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True)
class Settings:
    """The keywords of ``simulate_power``."""

    runs: int
    alpha: float
    contrast: str | None
    null: Outcome | bool
    seed: int | None
    workers: int | None
    progress: bool | None

    def __post_init__(self) -> None:
        checked = {"runs": check_count("runs", self.runs), "alpha": check_probability("alpha", self.alpha)}
        if self.workers not in (None, -1):
            checked["workers"] = check_count("workers", self.workers)
        if not isinstance(self.null, bool | Outcome):
            raise DesignError(f"null must be True, False or an outcome model, not {self.null!r}.")
        self.__dict__.update(checked, seed=check_seed(self.seed))


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401 - a library must be loaded to be limited
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _task(
    trials: Trials, runners: list[Runner], scenario: int, start: int, stop: int
) -> tuple[Floats, list[tuple[int, int, Failure]]]:
    """Some runs of every analysis; and each failure, with its run and its row of the results."""
    blocks, failures, first = [], [], start
    with _ONE_AT_A_TIME, _thread_pools().limit(limits=1), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for runs in trials.runs(scenario, start, stop):
            results, row = [], 0
            for runner in runners:
                values, failed = runner(trials, runs)
                if sum(failure.mistake for failure in failed) == values[:, :, 0].size and not first + scenario:
                    raise DesignError(f"In {runner.analysis.describe()}: {failed[0].message}")
                failures += [(first + failure.run, row + failure.target, failure) for failure in failed]
                results.append(values)
                row += len(runner.targets)
            blocks.append(np.concatenate(results, axis=1))
            first += len(runs.y)
    return np.concatenate(blocks), failures


def _span(runners: list[Runner], block: int) -> int:
    if all(isinstance(runner.fast, LeastSquares) for runner in runners):
        return _BLOCKS_OF_LEAST_SQUARES * block
    return block if all(runner.fast for runner in runners) else _RUNS_OF_PUBLIC_FITS


def run_study(
    trial: Trial,
    scheme: Scheme | None,
    as_design: Callable[[Trial], Any],
    outcome: Outcome,
    analyses: Any,
    settings: Settings,
) -> PowerStudy:
    """Simulate every run, under the outcome and then under the null."""
    from joblib import Parallel, delayed

    visit_models(check_outcome(outcome), trial)
    null = without_treatment_effects(outcome, trial) if settings.null is True else settings.null
    outcomes = [outcome, null] if isinstance(null, Outcome) else [outcome]
    assert settings.seed is not None
    trials = Trials(trial, scheme, outcomes, settings.seed, as_design)
    pairs, runs = treatment_pairs(trial.treatments), settings.runs
    if settings.contrast is not None:
        pairs = {settings.contrast: pairs[check_choice("contrast", settings.contrast, pairs)]}
    example, named = trials.one(next(trials.runs(0, 0, 1)), 0), named_analyses(analyses)
    runners = [make_runner(analysis, outcome, trials, example, pairs, settings.alpha) for analysis in named.values()]
    rows = [(name, target) for name, runner in zip(named, runners, strict=True) for target in runner.targets]
    if runs * len(rows) > _MOST_RESULTS:
        raise DesignError(f"{runs:,} runs would keep more than {_MOST_RESULTS:,} results. Ask for fewer.")

    values = np.empty((len(outcomes), runs, len(rows), len(FIELDS)))
    span = _span(runners, trials.block)
    spans = [(k, start, min(start + span, runs)) for k in range(len(outcomes)) for start in range(0, runs, span)]
    lost: dict[tuple[int, int, str], Lost] = {}
    pool = Parallel(settings.workers, return_as="generator", max_nbytes=None)
    with progress_bar(len(outcomes) * runs, "Simulating", settings.progress) as bar:
        done = pool(delayed(_task)(trials, runners, *task) for task in spans)
        for (found, failures), (scenario, start, stop) in zip(done, spans, strict=True):
            values[scenario, start:stop] = found
            for run, row, failure in failures:
                lost.setdefault((scenario, row, failure.cause), Lost(run, failure.message)).runs += 1
            bar.update(stop - start)
    described = {name: analysis.describe() for name, analysis in named.items()}
    return PowerStudy(runs, settings.alpha, settings.seed, trials, described, tuple(rows), values, lost)


def warn_of_total_failure(study: PowerStudy) -> None:
    """Warn when an analysis never worked, since its power of 0 could be misread."""
    failures = study.failures
    failures = failures[~failures["null"]].drop_duplicates("analysis").set_index("analysis")
    for name in study.table.index[study.table["failed"] == study.runs][:1]:
        message = f"{name!r} failed in every run. In the first: {failures.loc[name, 'message']}"
        warnings.warn(message, CrossdesignWarning, stacklevel=3)
