# %% [markdown]
# # Can I trust the numbers, and how fast do they come?
#
# Three kinds of evidence are kept. The tests compare each method with something independent. Simulations show that
# tests and intervals err as often as they should. Benchmarks time each job beside a peer.
#
# ## A check of your own
#
# In an AB/BA trial, the treatment effect is a two-sample comparison of half of each patient's change between the
# periods. So SciPy's t test and its permutation test must give what the model and the randomization test give. This
# trial is simulated.

# %%
import numpy as np
import pandas as pd
from scipy import stats

import crossdesign as cd

design = cd.CrossoverDesign.from_sequences(["AB", "BA"], repeats=7).randomize(seed=1)
trial = design.simulate(cd.NormalOutcome({"A": 100, "B": 106}, sigma=8, patient_sd=15), seed=3)
model = "y ~ trt + C(period) + C(patient)"
fitted = trial.fit(model).contrasts().loc["B - A"]

wide = trial.to_frame().pivot(index=["patient", "sequence"], columns="period", values="y")
ab, ba = (changes.to_numpy() for _, changes in ((wide[2] - wide[1]) / 2).groupby("sequence", observed=True))
listed = stats.permutation_test((ab, ba), lambda a, b: a.mean() - b.mean(), n_resamples=np.inf)

side_by_side = pd.DataFrame(
    {
        "crossdesign": [fitted["estimate"], fitted["p"], trial.permutation_test(model).pvalue],
        "SciPy": [ab.mean() - ba.mean(), stats.ttest_ind(ab, ba).pvalue, listed.pvalue],
    },
    index=["B - A", "p, t test", "p, randomization test"],
)
np.testing.assert_allclose(side_by_side["crossdesign"], side_by_side["SciPy"], rtol=1e-10)
side_by_side

# %% [markdown]
# ## What the tests compare with
#
# The README's test command runs all of these. R's results are for simulated trials, most with missed visits. They are
# kept in `tests/reference/` beside the scripts that made them, so the tests need no R.
#
# | Method | Compared with | To within |
# |---|---|---|
# | Least squares, `anova`, adjusted means, ratios, equivalence | R's `lm` and emmeans | 1e-8 |
# | Adjusted p-values | emmeans; multcomp for Dunnett's | 1e-6; 1e-5 |
# | Random patients and treatment effects, both kinds of df | lmerTest, pbkrtest | 2e-5 |
# | AR(1) by visit and by day | nlme | 1e-4 |
# | GEE with the plain sandwich | geepack; statsmodels | 1e-7; 1e-6 |
# | CR2 and its df, under independence | clubSandwich | 1e-6 |
# | Conditional logistic regression | survival's `clogit` | 1e-6 |
# | Box-Cox limits | MASS | 5e-4, its grid |
# | Equivalence power | Figures printed by PowerTOST | 1e-7 |
# | Randomization p-values | Every allocation of small random trials | 1e-12, or the reported error |
# | Certificates | Every allocation of small random problems | The same verdict |
#
# Small-sample df with AR(1) errors, the small-sample sandwiches with a working correlation, and `information` are
# compared with their formulas written out in dense matrices, and with no other program. Nothing has been compared with
# SAS. [The paper's page](haemodialysis.py) prints its figures beside ours.
#
# ## Error rates
#
# ### GEE with nine patients
#
# `python tests/benchmarks/gee_size.py` simulates the paper's layout under a true null, with and without day types.
# Patients are alike, or differ in level, or differ in both level and treatment effect. The table gives the lowest and
# highest of the six rejection rates at nominal 5%. No fit failed.
#
# | `cov_type` | Binary | Gamma | Runs for each rate |
# |---|---|---|---|
# | `"jackknife"`, the default | 3.2% to 4.0% | 3.8% to 5.0% | 3,000 |
# | `"mancl-derouen"` | 2.8% to 3.8% | 3.2% to 9.8% | 500 |
# | `"cr2"` | 3.2% to 4.6% | 4.6% to 11.6% | 500 |
# | `"robust"` | 8.4% to 10.6% | 10.8% to 19.2% | 500 |
#
# The Monte Carlo error of a rate near 5% is 0.4 points in 3,000 runs, and 1 point in 500. The jackknife is the default
# because it alone stays between 3% and 6% throughout.
#
# In the same study, the two-part model's joint test rejects 4.1% to 4.7% of the time. Its 95% limits cover the ratio of
# overall means in 95.6% to 96.2% of trials. They cover the difference in 95.4% to 96.3% when there is an effect, and
# are a little wide when there is none, at 97.4% to 97.6%.
#
# ### Randomization tests
#
# `python tests/benchmarks/randomization_size.py` simulates 1,000 trials whose outcomes are 60% zeros and otherwise
# skewed, with serial correlation and missed visits. Each rate should be 5%, give or take 0.7.
#
# | Error | Rate |
# |---|---|
# | Rejecting by the estimate; studentized; ranks; two-part | 5.2%; 5.2%; 4.2%; 4.6% |
# | Rejecting with carryover in the model | 4.6% |
# | Rejecting by the exact score, in 250 of the trials | 4.8% |
# | Rejecting with three treatments: by F; any pair, after max-T | 4.1%; 3.8% |
# | The interval missing a constant effect; the mean of a proportional one | 5.2%; 5.1% |
#
# ## Speed
#
# Each heading names a script: run `python tests/benchmarks/NAME.py` on an idle machine. These times are from two cores
# of a shared AMD EPYC, with Python 3.11, NumPy 2.4, pandas 3.1, statsmodels 0.15 and R 4.2. They can change by half
# from one run to the next; ratios to a peer, which is timed in the same run, are steadier. Memory is the peak of the
# whole process.
#
# The paper's layout is 9 patients over 10 weeks, with 16 of its 250 visits missed. The large trial is 1,000 patients
# over 52 weeks, or 156,000 visits.
#
# ### Fits: `linear`, `generalized`
#
# | Job | crossdesign | Peer |
# |---|---|---|
# | Least squares, the paper's layout | 4.8 ms | statsmodels `ols`, 6.3 ms |
# | Random patients, Kenward-Roger | 6.5 ms | `mixedlm` with z tests, 36 ms |
# | Random treatment effects, Kenward-Roger | 14 ms | `mixedlm` with z tests, 49 ms |
# | AR(1), fixed patients | 7.9 ms | `glsar`, 10 ms |
# | GEE, each family and working correlation | 4 to 10 ms | `gee`, 1.4 to 2.8 times as long |
# | Two-part model | 15 ms | two calls of `gee`, 2.2 times as long |
# | Conditional logistic regression | 10 ms | `ConditionalLogit`, 18 times as long |
# | Kenward-Roger, 100 patients in 30 periods | 0.02 s | lmerTest, 3.5 s |
# | Kenward-Roger, 1,000 patients in 30 periods | 0.5 s, 172 MB | |
# | The same with random treatment effects, AR(1) and carryover | 1.6 s, 191 MB | |
# | Least squares, the large trial | 0.45 s, 159 MB | |
# | Two-part model, the large trial | 0.5 s, 286 MB | |
#
# Four times the visits take 3 to 4.5 times as long.
#
# ### Randomization tests: `randomization`
#
# | Job, on the paper's layout | crossdesign | Peer |
# |---|---|---|
# | A million draws of the estimate | 0.72 s | R's coin, a million within-patient shuffles, 1.4 s |
# | Each of those draws | 0.72 µs | A statsmodels refit, 6,500 times as long |
# | The exact score p-value | 0.075 s | 16 refits |
# | Ten million draws, with the interval | 225 MB | |
#
# Ten times the patients take 8.7 times as long to sample, and 1.7 times as long for the exact p-value.
#
# ### Information and certificates: `judging`
#
# For the large trial, `information` takes under 0.1 s. A certificate takes 0.15 s for the design as drawn, and 0.9 s at
# worst: a spoilt design with missed visits, under AR(1) by day. All cases together need 285 MB. Four times the visits
# take at most 4.9 times as long.
#
# ### Search: `search`
#
# The paper's layout under AR(1) takes 0.6 s, and so does ten times its patients.
#
# Given a file of problems, the script also compares with `searchCrossOverDesign` in R's Crossover 0.1-22. The criterion
# is the mean pairwise variance under first-order carryover. Crossover's values are its best of three runs at default
# settings. Its times were taken on another shared AMD EPYC, so they are only a guide. With each of the seeds 1 to 5, at
# default effort, our design was as good or better on every problem. The hardest is 12 × 4 × 5, where one of the seeds
# 1 to 40 falls short.
#
# | Patients × periods × treatments | Crossover's variance | Ours, seed 1 | Crossover's time | Our median time |
# |---|---|---|---|---|
# | 4 × 4 × 4 | 0.55000 | 0.55000 | 1.4 s | 0.20 s |
# | 6 × 3 × 3 | 0.41667 | 0.41667 | 0.7 s | 0.17 s |
# | 7 × 5 × 5 | 0.32003 | 0.31936 | 2.8 s | 0.34 s |
# | 8 × 6 × 3 | 0.12739 | 0.12739 | 1.3 s | 0.25 s |
# | 9 × 5 × 4 | 0.18856 | 0.18854 | 1.4 s | 0.65 s |
# | 9 × 12 × 3 | 0.05556 | 0.05556 | 1.0 s | 0.10 s |
# | 10 × 3 × 5 | 0.50585 | 0.50585 | 2.3 s | 0.18 s |
# | 12 × 4 × 5 | 0.24810 | 0.24810 | 2.4 s | 0.76 s |
# | 14 × 4 × 7 | 0.32294 | 0.31747 | 7.4 s | 1.97 s |
# | 15 × 5 × 6 | 0.17797 | 0.17763 | 4.2 s | 1.09 s |
# | 18 × 3 × 4 | 0.20722 | 0.20686 | 1.6 s | 0.45 s |
# | 20 × 4 × 6 | 0.18475 | 0.18421 | 4.7 s | 1.15 s |
#
# The first search after installing also compiles its kernels, which takes about 11 s.
#
# ### Power by simulation: `planning`
#
# | Job, on the paper's layout | crossdesign | A loop of statsmodels fits |
# |---|---|---|
# | One run, least squares | 0.041 ms | 180 times as long |
# | One run, two-part GEE | 0.49 ms | 52 times as long |
#
# Our times include drawing the allocation and the outcomes; the loop is handed its tables. Two workers are 1.69 times
# as fast as one over 60,000 two-part runs, start-up included. Each further run adds only its results, 40 bytes.
#
# ### Files and reports: `reading`, `running`, `start_up`
#
# | Job | crossdesign | Peer |
# |---|---|---|
# | Read and check a CSV of a million rows, tidy or not | 3.0 to 3.5 s, 440 MB | `pandas.read_csv`, 0.1 to 0.6 s |
# | The same from Stata, SPSS or SAS transport | 3.9 to 4.8 s, 512 MB | |
# | The same from xlsx; save so large a table as CSV | 59 s, 870 MB | `pandas.read_excel`, 70 s |
# | Save the large trial; load it | 0.19 s; 0.16 s | `to_csv`, 0.81 s |
# | The report of the paper's layout, from the command line | 6.8 s | |
# | `import crossdesign` | 0.43 s | `import pandas`, 0.31 s |
