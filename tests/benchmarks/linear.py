"""Least squares and REML: beside statsmodels on the paper's layout, at scale, and beside lmerTest if R is there."""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import statsmodels.api as sm
import statsmodels.formula.api as smf
from timing import PAPER, in_fresh_process, report, seconds

import crossdesign as cd

FIXED = "y ~ trt + C(daytype)"
LARGE = """
import time, numpy as np, crossdesign as cd

def classical(patients, periods, missed):
    rng = np.random.default_rng(1)
    sequences = ["".join(rng.permutation(list("AB" * (periods // 2)))) for _ in range(patients)]
    design = cd.CrossoverDesign.from_sequences(sequences)
    outcome = cd.NormalOutcome({"A": 0, "B": 1}, 1, patient_sd=1, corr=cd.AR1(0.3), missed=missed)
    frame = design.simulate(outcome, seed=1).to_frame()[["patient", "period", "trt", "y"]]
    frame["y"] += (frame["trt"] == "B") * np.repeat(rng.normal(0, 0.5, patients), periods)
    return cd.CrossoverDesign.from_frame(frame)

def weekly(patients):
    design = cd.CrossoverDesign.generate({"MWF": patients}, weeks=52, seed=1)
    return design.simulate(cd.NormalOutcome({"A": 0, "B": 1}, 1, patient_sd=1), seed=1)

def timed(trial, formula, **options):
    start = time.perf_counter()
    trial.fit(formula, **options).summary()
    return time.perf_counter() - start
"""
LMERTEST = """
suppressMessages({library(lmerTest); library(pbkrtest)})
d <- read.csv(commandArgs(TRUE)[1])
took <- system.time(s <- summary(lmer(y ~ trt + factor(period) + (1 | patient), d), ddf = "Kenward-Roger"))
cat(took[["elapsed"]], s$coefficients["trtB", "df"])
"""


def beside_statsmodels():
    trial = cd.datasets.simulated_haemodialysis()
    frame = trial.to_frame().dropna(subset="y")

    def mixed(random):
        return lambda: smf.mixedlm(FIXED, frame, groups="patient", re_formula=random).fit().pvalues

    def gee():
        structure = sm.cov_struct.Autoregressive(grid=True)
        return smf.gee(FIXED, "patient", frame, cov_struct=structure).fit().pvalues

    def glsar():
        return smf.glsar(PAPER, frame, rho=1).iterative_fit(maxiter=50).pvalues

    small_sample = {"df_method": "kenward-roger"}
    cases = [
        ("least squares", PAPER, {}, "ols", lambda: smf.ols(PAPER, frame).fit().pvalues),
        ("(1|patient)", f"{FIXED} + (1|patient)", {}, "mixedlm", mixed("1")),
        ("(1|patient), Kenward-Roger", f"{FIXED} + (1|patient)", small_sample, "mixedlm", mixed("1")),
        ("(trt|patient), Kenward-Roger", f"{FIXED} + (trt|patient)", small_sample, "mixedlm", mixed("trt")),
        ("AR(1), fixed patients", PAPER, {"corr": "ar1"}, "glsar", glsar),
        ("AR(1) by day, fixed patients", PAPER, {"corr": "ar1-day"}, "glsar", glsar),
        ("AR(1), no patient term", FIXED, {"corr": "ar1"}, "gee", gee),
        ("AR(1), random patients", f"{FIXED} + (1|patient)", {"corr": "ar1"}, "mixedlm", mixed("1")),
    ]
    for name, formula, options, peer_name, peer in cases:
        ours = seconds(lambda formula=formula, options=options: trial.fit(formula, **options).pvalues, 9)
        with warnings.catch_warnings(action="ignore"):
            theirs = seconds(peer, 9)
        report(f"Paper's layout: {name}", f"{1e3 * ours:.1f} ms", f"{peer_name} {1e3 * theirs:.1f} ms", ours <= theirs)


def least_squares_at_scale():
    times = {}
    for patients in (1000, 4000):
        code = f"{LARGE}\ntrial = weekly({patients})\nprint(*(timed(trial, {PAPER!r}) for _ in range(4)))"
        printed, peak = in_fresh_process(code)
        first, *later = map(float, printed.split())
        times[patients] = min(later)
        if patients == 1000:
            met = first < 2 and peak < 500
            report("Least squares, 156,000 visits, first call", f"{first:.2f} s, {peak:.0f} MB", "2 s, 500 MB", met)
    growth = times[4000] / times[1000]
    report("Least squares, four times the visits", f"{growth:.1f} times as long", "about 4", growth < 6)


def kenward_roger_at_scale():
    cases = [
        ("(1|patient)", "(1|patient)", None, 0),
        ("carryover, missed visits", "carry(trt) + (1|patient)", None, 0.1),
        ("AR(1), fixed patients, missed visits", "C(patient)", "ar1", 0.1),
        ("(trt|patient), AR(1), carryover, missed", "carry(trt) + (trt|patient)", "ar1", 0.1),
    ]
    for name, terms, corr, missed in cases:
        call = f"timed(classical(1000, 30, {missed}), 'y ~ trt + C(period) + {terms}', corr={corr!r}"
        printed, peak = in_fresh_process(f"{LARGE}\nprint({call}, df_method='kenward-roger'))")
        met = float(printed) < 5 and peak < 1000
        report(f"Kenward-Roger, 1,000 x 30: {name}", f"{float(printed):.2f} s, {peak:.0f} MB", "5 s, 1 GB", met)


def beside_lmertest():
    makers = {}
    exec(LARGE, makers)
    trial = makers["classical"](100, 30, 0.1)

    def fit():
        return trial.fit("y ~ trt + C(period) + (1|patient)", df_method="kenward-roger").contrasts()

    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "trial.csv"), Path(folder, "fit.R")
        trial.to_frame().to_csv(data, index=False)
        script.write_text(LMERTEST)
        done = (
            subprocess.run(["Rscript", script, data], capture_output=True, text=True)
            if shutil.which("Rscript")
            else None
        )
    if done is None or done.returncode:
        report("Kenward-Roger beside lmerTest", "not run", "needs R's lmerTest")
        return
    theirs, df = map(float, done.stdout.split())
    ours, our_df = seconds(fit), fit()["df"].iloc[0]
    report("Kenward-Roger, 100 x 30", f"{ours:.3f} s", f"lmerTest {theirs:.1f} s", ours < theirs)
    report("Its df for treatment", f"{our_df:.2f}", f"lmerTest {df:.2f}", abs(our_df / df - 1) < 1e-4)


if __name__ == "__main__":
    beside_statsmodels()
    least_squares_at_scale()
    kenward_roger_at_scale()
    beside_lmertest()
