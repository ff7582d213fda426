# %% [markdown]
# # How do I analyse an outcome that is binary, skewed or often zero?
#
# The data are a simulated haemodialysis trial: nine children, two line locks (A and H), and the weight in mg of any
# clot found at the next visit. They say nothing about the real treatments.
#
# | Outcome | Method | A contrast is |
# |---|---|---|
# | Yes or no | `fit_gee(..., "binomial")` | an odds ratio, averaged over patients |
# | Yes or no | `fit_conditional` | an odds ratio within a patient |
# | Above zero and skewed | `fit_gee(..., "gamma")` | a ratio of means |
# | A count | `fit_gee(..., "poisson")` | a ratio of means |
# | Zero, or else skewed | `fit_two_part` | a ratio or difference of means, zeros included |
#
# ## Look first
#
# Zeros are drawn apart, because no continuous distribution accounts for them.

# %%
import pandas as pd

import crossdesign as cd

trial = cd.datasets.simulated_haemodialysis()
ax = trial.plot_histograms("y")

# %%
trial.patient_table("y")

# %% [markdown]
# ## Why not take logs?
#
# With zeros the response must be $\log(y + k)$, and each zero becomes $\log k$. The estimate is then largely a
# matter of which $k$ was chosen.

# %%
linear = "y ~ trt + C(daytype) + C(patient)"
ax = trial.log_sensitivity(linear).plot()

# %% [markdown]
# The data cannot choose $k$ either. The likelihood of the shifted Box-Cox family,
# $((y + k)^\lambda - 1)/\lambda$, rises without bound as $k$ falls, so an optimizer only reports where it stopped.

# %%
ax = trial.box_cox(linear).plot()

# %% [markdown]
# ## Was there a clot?
#
# A generalized estimating equation (GEE) models the mean, and takes its standard errors from how much the patients
# disagree. The formula therefore has no patient term. The working correlation, here exchangeable, affects precision,
# but the standard errors do not assume that it is right. Missed visits must be unrelated to the outcome.

# %%
clot = "I(y > 0) ~ trt + C(daytype)"
gee = trial.fit_gee(clot, "binomial")
gee.contrasts(exponentiate=True)

# %% [markdown]
# Nine patients are few. Their residuals are smaller than their errors, and the variance is itself uncertain. The
# plain sandwich with $z$, which most programs print, ignores both, and its limits are too narrow. The default is a
# jackknife with $t$: it measures how far the estimate would move without each patient, by one Newton step. For a binary
# outcome that is nearly Mancl and DeRouen's correction. CR2 is a little less cautious, and lowers its degrees of
# freedom for a term that only some patients inform.

# %%
pd.DataFrame(
    {
        name: trial.fit_gee(clot, "binomial", cov_type=name).contrasts(exponentiate=True).loc["H - A"]
        for name in ("jackknife", "mancl-derouen", "cr2", "robust")
    }
).T.round(3)

# %% [markdown]
# `tests/benchmarks/gee_size.py` measures how often each rejects a true null on this layout. They differ most for a
# gamma outcome or a count in which a few patients have several times the mean of the rest. Those few then decide the
# ratio, and only the jackknife widens its limits to match. For a count it can still fall a little short, so check such
# a result with `permutation_test`.
#
# Conditional logistic regression asks a different question: the odds ratio for one patient. It removes each patient's
# own risk exactly. Its limits assume that visits are independent and that every patient has the same odds ratio,
# which the GEE does not.

# %%
trial.fit_conditional(clot).contrasts(exponentiate=True)

# %% [markdown]
# ## How much clot, in all?
#
# The two-part model joins the logit GEE to a gamma GEE for the weights above zero:
#
# $$E(y) = P(y > 0) \, E(y \mid y > 0).$$
#
# The size part compares only visits with a clot, which treatment helps to select, so it is not a randomized
# comparison. The overall mean is. Its limits come from one sandwich over both parts, so they allow for a patient who
# responds in both. The joint test can also detect rarer but larger clots, which might leave the mean unchanged.

# %%
two_part = trial.fit_two_part("y ~ trt + C(daytype)")
two_part

# %% [markdown]
# Each part is a full GEE result, and `contrasts()` compares the overall means.

# %%
two_part.contrasts(scale="response")

# %% [markdown]
# ## When there is no answer
#
# Suppose that every visit on H had had a clot. The odds ratio would be infinite, and an iterative fit would stop at
# some large number with a tiny p-value. Here the fit names the cause instead.

# %%
try:
    trial.fit_gee("I((y > 0) | (trt == 'H')) ~ trt", "binomial")
except cd.NotEstimableError as error:
    print(error)

# %% [markdown]
# Trouble in a nuisance term does not hold back the treatment contrast. A day type at which the response never
# varies is set aside, and one seen in a single patient gets no standard error. Each is named in a warning and in the
# summary.
