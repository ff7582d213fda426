# %% [markdown]
# # I use R or SAS: what do I type, and will the numbers match?
#
# The models are the same, except where this page says otherwise. The numbers have been compared with R's analysis
# packages; the SAS column and the R design packages only name the nearest equivalent. Below, `trial` is a design with
# outcomes, and `fit` is any fitted model.
#
# ## Analysis
#
# | R | SAS | crossdesign |
# |---|---|---|
# | `read.csv`, `haven::read_sas` | `PROC IMPORT` | `cd.read_trial(path)` |
# | `lm(y ~ trt + factor(period) + patient)` | `PROC GLM` | `trial.fit("y ~ trt + C(period) + patient")` |
# | `lmerTest::lmer(y ~ trt + (1\|patient))` | `PROC MIXED`, `DDFM=SAT` | `trial.fit("y ~ trt + (1\|patient)")` |
# | `ddf = "Kenward-Roger"` | `DDFM=KR` | `df_method="kenward-roger"` |
# | `nlme::gls`, `corAR1` | `REPEATED / TYPE=AR(1)` | `corr="ar1"` |
# | `corCAR1` | `TYPE=SP(POW)` | `corr="ar1-day"` |
# | `geepack::geeglm` | `PROC GENMOD`, `REPEATED` | `trial.fit_gee(formula, family, cov_type="robust")` |
# | `clubSandwich::coef_test(glm(…), "CR2", …)` | | `corr="independence", cov_type="cr2"` |
# | `survival::clogit` | `PROC LOGISTIC`, `STRATA` | `trial.fit_conditional(formula)` |
# | `emmeans(fit, "trt")` | `LSMEANS trt` | `fit.means()` |
# | `pairs(emmeans(…))` | `/ DIFF ADJUST=TUKEY` | `fit.contrasts(adjust="tukey")` |
# | `contrast(…, "trt.vs.ctrl", adjust = "mvt")` | `ADJUST=DUNNETT` | `fit.contrasts(control="P", adjust="dunnett")` |
# | `car::Anova`, `drop1` | Type II tests | `fit.anova()` |
# | `coin::independence_test` | | `trial.permutation_test(formula)` |
#
# ## Design
#
# | R | crossdesign |
# |---|---|
# | `crossdes::williams(4)` | `cd.classical.williams(4)` |
# | `Crossover::searchCrossOverDesign` | `cd.CrossoverDesign.search(…)` |
# | `Crossover::general.carryover` | `design.information(formula).variances` |
# | `PowerTOST::power.TOST` | `design.equivalence_power(ratio, cv)` |
# | `PowerTOST::sampleN.TOST` | `cd.equivalence_sample_size(sequences, ratio, cv)` |
# | `rmarkdown::render` | `cd.render_vignette` |
#
# ## Where results differ
#
# - **The direction of a contrast** is later level minus earlier, `"H - A"`. emmeans' `pairs` subtracts the other way,
#   and adjusts by Tukey's method unasked; here nothing is adjusted unless you say so.
# - **A binary response** models 1, or true. SAS's default is to model the lower value.
# - **The default GEE sandwich** is a one-step jackknife by patient, with $t$. The plain one of geepack and GENMOD
#   rejects far too often with few patients; `cov_type="robust"` gives it. geepack needs `waves = period` to keep a
#   missed visit's place under AR(1).
# - **`anova()` is type II.** R's `anova` is sequential for `lm`, and lmerTest's and SAS's are type III. Without
#   interactions or nesting, types II and III agree. With an interaction in a mixed model, lmerTest's `type = 2` also
#   differs slightly, since it does not weigh by the fitted covariance.
# - **Degrees of freedom** with `corr="exchangeable"` are Satterthwaite's, where `gls` uses the residual ones. With
#   AR(1) errors, Kenward-Roger is the first-order form, which SAS calls `DDFM=KR(FIRSTORDER)`.
# - **Confounded treatments** raise `NotEstimableError`. R drops a later column and prints a number for `trt`.
# - **Aliased nuisance columns** may be different ones from R's, because patients are fitted first. Contrasts, fitted
#   values and degrees of freedom are the same.
# - **`log(0)`** is an error, and a logarithm of a negative number too. No row is lost to `NaN`.
# - **AR(1) distance** counts scheduled visits, so a missed visit leaves a gap. That is `corAR1(form = ~ period |
#   patient)`, and not `form = ~ 1 | patient`.
# - **`sigma`** in planning is always the SD within a patient. The SD of a difference between two periods is
#   $\sqrt{2}$ times as large.
# - **`^`** inside `I()` is refused, since Python does not read it as a power. Write `**`.
#
# ## One trial, three ways
#
# A simulated AB/BA trial with some outcomes missing. Fixed patient effects use only those who finished; random ones
# recover a little from the rest.

# %%
import crossdesign as cd

design = cd.CrossoverDesign.from_sequences(["AB", "BA"], repeats=12).randomize(seed=1)
trial = design.simulate(cd.NormalOutcome({"A": 100, "B": 108}, sigma=8, patient_sd=15, missed=0.1), seed=2)
mixed = "y ~ trt + C(period) + (1|patient)"
cd.compare_fits(
    {
        "lm": trial.fit("y ~ trt + C(period) + C(patient)"),
        "lmer, Satterthwaite": trial.fit(mixed),
        "lmer, Kenward-Roger": trial.fit(mixed, df_method="kenward-roger"),
    }
)

# %% [markdown]
# [Validation and speed](validation.py) says which R packages the tests compare with, and how closely they agree.
