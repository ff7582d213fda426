"""Size and coverage of the randomization tests on skewed outcomes with many zeros.

The trials have the paper's layout, or three treatments in blocks. Outcomes are zero about 60% of the time and
otherwise gamma with shape 0.7, with patient effects, serial correlation and missed visits. Give a number of runs
as the argument, or leave it at 1,000. One seed serves every test of a trial, so the rates err together.
"""

import sys
from collections import defaultdict

import numpy as np
import scipy
from joblib import Parallel, delayed
from timing import PAPER, report

import crossdesign as cd

ALPHA, SHIFT, RATIO = 0.05, 5.0, 1.5
THREE = "y ~ trt + C(period) + C(patient)"


def outcomes(design, seed):
    """Outcomes that no treatment changes."""
    chance, size = (dict.fromkeys(design.treatments, value) for value in (0.4, 15))
    parts = cd.BinaryOutcome(chance, patient_sd=0.7), cd.GammaOutcome(size, shape=0.7, patient_sd=0.4)
    return design.simulate(cd.TwoPartOutcome(*parts, corr=cd.AR1(0.3), missed=0.06), seed=seed)


def errors(run):
    """Whether each procedure erred in one trial, by name and by whether theory makes it exact."""
    trial = outcomes(cd.CrossoverDesign.generate({"MWF": 7, "MF": 2}, weeks=10, seed=run), run)
    sampled = {"method": "monte-carlo", "draws": 999, "seed": run, "engine": "patsy"}
    for statistic in ("estimate", "studentized", "ranks", "two-part"):
        yield f"Size, {statistic}", True, trial.permutation_test(PAPER, statistic=statistic, **sampled).pvalue <= ALPHA
    yield "Size, with carryover", True, trial.permutation_test(PAPER + " + carry(trt)", **sampled).pvalue <= ALPHA
    if run % 4 == 0:
        yield "Size, exact score", True, trial.permutation_test(PAPER, statistic="score").pvalue <= ALPHA

    frame = trial.to_frame()
    later = frame["trt"].eq("B")
    changed = {"shifted": frame["y"] + SHIFT * later, "scaled": frame["y"] * np.where(later, RATIO, 1)}
    trial = trial.with_outcomes(frame[["patient", "period"]].assign(**changed))
    lower, upper = trial.permutation_test("shifted" + PAPER[1:], **sampled).conf_int()
    yield "Interval misses a constant effect", True, not lower <= SHIFT <= upper
    lower, upper = trial.permutation_test("scaled" + PAPER[1:], **sampled).conf_int()
    average = (RATIO - 1) * frame["y"].mean()
    yield "Interval misses the average of a proportional effect", False, not lower <= average <= upper

    three = outcomes(
        cd.CrossoverDesign.generate(9, periods=9, treatments=3, scheme=cd.PermutedBlocks(3), seed=run), run
    )
    result = three.permutation_test(THREE, **sampled)
    yield "Size, F for three treatments", True, result.pvalue <= ALPHA
    yield "Family-wise error, max-T", True, result.contrasts()["p_adjusted"].min() <= ALPHA


def main(runs):
    tallies = defaultdict(list)
    for found in Parallel(-1)(delayed(lambda run: list(errors(run)))(run) for run in range(runs)):
        for name, exact, erred in found:
            tallies[name, exact].append(erred)
    for (name, exact), erred in tallies.items():
        low, high = np.array(scipy.stats.binom.interval(0.999, len(erred), ALPHA)) / len(erred)
        rate, target = np.mean(erred), f"{low:.1%} to {high:.1%}" if exact else "approximate"
        report(name, f"{rate:.1%} of {len(erred):,}", target, bool(low <= rate <= high) if exact else None)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
