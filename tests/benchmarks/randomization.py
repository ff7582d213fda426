"""Speed and memory of the randomization test, beside statsmodels refits and R's coin."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import statsmodels.formula.api as smf
from timing import PAPER, in_fresh_process, report, seconds

import crossdesign as cd

MILLION = 1_000_000
COIN = """
suppressMessages(library(coin))
visits <- transform(read.csv(commandArgs(TRUE)[1]), trt = factor(trt), patient = factor(patient))
shuffle <- function() oneway_test(y ~ trt | patient, visits, distribution = approximate(nresample = 1e6))
cat(median(replicate(3, system.time(shuffle())[["elapsed"]])))
"""
TEN_MILLION = f"""
import crossdesign as cd
result = cd.datasets.simulated_haemodialysis().permutation_test({PAPER!r}, draws=10_000_000, seed=1)
print(result.conf_int(), len(result.distribution()))
"""


def coin_seconds(frame):
    """The time for a million within-patient shuffles, or None without R and coin."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "coin.R"), Path(folder, "visits.csv")
        script.write_text(COIN)
        frame[["patient", "trt", "y"]].dropna().to_csv(table, index=False)
        done = subprocess.run(["Rscript", script, table], capture_output=True, text=True, check=False)
    return float(done.stdout) if done.returncode == 0 else None


def simulated(times):
    design = cd.CrossoverDesign.generate({"MWF": 7 * times, "MF": 2 * times}, weeks=10, seed=1)
    return design.simulate(cd.GammaOutcome({"A": 12, "B": 13}, shape=1.5, missed=16 / 250), seed=1)


def main():
    trial = cd.datasets.simulated_haemodialysis()
    frame = trial.to_frame()
    refit = seconds(lambda: [smf.ols(PAPER, frame).fit() for _ in range(20)]) / 20
    report("One statsmodels refit", f"{1e3 * refit:.1f} ms")

    million = seconds(lambda: trial.permutation_test(PAPER, draws=MILLION, seed=1), 3)
    ratio = refit * MILLION / million
    report("1,000,000 draws of the estimate", f"{million:.2f} s")
    report("  times faster per draw than refitting", f"{ratio:,.0f}", ">= 5,000", ratio >= 5000)
    if coin := coin_seconds(frame):
        report("  R's coin, 1,000,000 within-patient shuffles", f"{coin:.2f} s", f"> {million:.2f} s", million < coin)
    else:
        report("  R's coin, 1,000,000 within-patient shuffles", "not installed")

    exact = seconds(lambda: trial.permutation_test(PAPER, statistic="score", method="exact"))
    report("Exact score p-value", f"{exact:.3f} s, {exact / refit:.0f} refits", "<= 50 refits", exact <= 50 * refit)
    default = seconds(lambda: trial.permutation_test(PAPER, seed=1).summary())
    report("Default call with its summary and interval", f"{default:.2f} s")

    small, large = simulated(1), simulated(10)
    for name, options in [("200,000 draws", {"draws": 200_000, "seed": 1}), ("exact score", {"statistic": "score"})]:
        before, after = (seconds(lambda t=t, o=options: t.permutation_test(PAPER, **o), 3) for t in (small, large))
        report(f"Ten times the patients, {name}", f"{after / before:.1f} times", "<= 12 times", after <= 12 * before)

    _, peak = in_fresh_process(TEN_MILLION)
    report("Peak memory at 10,000,000 draws, with the interval", f"{peak:.0f} MB", "< 300 MB", peak < 300)


if __name__ == "__main__":
    main()
