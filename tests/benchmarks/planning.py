"""Power by simulation on the paper's layout, beside plain loops of statsmodels formula fits."""

import time
import tracemalloc
import warnings

import statsmodels.api as sm
import statsmodels.formula.api as smf
from timing import PAPER, report, seconds

import crossdesign as cd

DESIGN = cd.CrossoverDesign.generate({"MWF": 7, "MF": 2}, weeks=10, treatments=["A", "H"], seed=1)
NORMAL = cd.NormalOutcome({"A": 20, "H": 28}, sigma=22, patient_sd=10, missed=0.06)
CLOTS = cd.TwoPartOutcome(
    cd.BinaryOutcome({"A": 0.5, "H": 0.7}, patient_sd=0.5),
    cd.GammaOutcome({"A": 12, "H": 18}, shape=1.5, patient_sd=0.3),
    missed=0.06,
)
TWO_PART = cd.Analysis("fit_two_part", "y ~ trt")


def study(outcome, analysis, runs, **options):
    """One trial for each run, as in the loops: the runs under the null are left out."""
    return DESIGN.simulate_power(outcome, analysis, runs=runs, null=False, seed=1, progress=False, **options)


def least_squares(frame):
    return smf.ols(PAPER, frame).fit().pvalues["trt[T.H]"]


def two_part(frame):
    parts = (
        ("clot ~ trt", frame.assign(clot=1.0 * (frame["y"] > 0)), sm.families.Binomial()),
        ("y ~ trt", frame[frame["y"] > 0], sm.families.Gamma(sm.families.links.Log())),
    )
    return [
        smf.gee(formula, "patient", data, family=family, cov_struct=sm.cov_struct.Exchangeable())
        .fit(cov_type="bias_reduced")
        .pvalues["trt[T.H]"]
        for formula, data, family in parts
    ]


def beside_statsmodels(name, outcome, analysis, runs, peer, target):
    """Our time includes drawing each allocation and outcome; the loop is given its tables ready made."""
    drawn = study(outcome, analysis, 20)
    frames = [drawn.trial(run).to_frame().dropna(subset="y").astype({"patient": int}) for run in range(20)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = seconds(lambda: [peer(frame) for frame in frames], 3) / len(frames)
    ours = seconds(lambda: study(outcome, analysis, runs), 3) / runs
    report(f"{name}: ms per run, statsmodels and ours", f"{1e3 * theirs:.2f}, {1e3 * ours:.3f}")
    report(f"{name}: times faster", f"{theirs / ours:.1f}", f"at least {target}", theirs / ours >= target)


def two_workers(runs=60_000):
    """The workers are started afresh, and that is counted."""
    times, tables = [], []
    for workers in (1, 2):
        start = time.perf_counter()
        tables.append(study(CLOTS, TWO_PART, runs, workers=workers).to_frame())
        times.append(time.perf_counter() - start)
    ratio = times[0] / times[1]
    report(f"Two workers against one, {runs:,} two-part runs", f"{ratio:.2f}", "at least 1.6", ratio >= 1.6)
    report(
        "Their results",
        "identical" if tables[0].equals(tables[1]) else "differ",
        "identical",
        tables[0].equals(tables[1]),
    )


def memory():
    peaks = []
    for runs in (10_000, 100_000):
        tracemalloc.start()
        study(NORMAL, PAPER, runs)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    growth = (peaks[1] - peaks[0]) / 90_000
    report(
        "Peak memory for each further run, in bytes; its results take 40", f"{growth:.0f}", "at most 44", growth <= 44
    )


if __name__ == "__main__":
    beside_statsmodels("Least squares", NORMAL, PAPER, 10_000, least_squares, 100)
    beside_statsmodels("Two-part GEE", CLOTS, TWO_PART, 2000, two_part, 10)
    memory()
    two_workers()
