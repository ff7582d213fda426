"""GEE, two-part and conditional fits beside statsmodels, and at 1,000 patients."""

import warnings

import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.discrete.conditional_models import ConditionalLogit
from timing import in_fresh_process, report, seconds

import crossdesign as cd

TRIAL = cd.datasets.simulated_haemodialysis()
FRAME = TRIAL.to_frame().dropna(subset="y").assign(clot=lambda f: 1.0 * (f["y"] > 0), count=lambda f: f["y"].round())
TERMS = "trt + C(daytype)"
FAMILIES = {
    "binomial": ("clot", sm.families.Binomial()),
    "gamma": ("I(y + 1)", sm.families.Gamma(sm.families.links.Log())),
    "poisson": ("count", sm.families.Poisson()),
    "gaussian": ("y", sm.families.Gaussian()),
}
STRUCTURES = {
    "independence": sm.cov_struct.Independence,
    "exchangeable": sm.cov_struct.Exchangeable,
    "ar1": lambda: sm.cov_struct.Autoregressive(grid=True),
}
LARGE = """
import time, crossdesign as cd
occurrence = cd.BinaryOutcome({"A": 0.5, "B": 0.6}, patient_sd=0.5)
outcome = cd.TwoPartOutcome(occurrence, cd.GammaOutcome({"A": 9, "B": 12}, 2))
trial = cd.CrossoverDesign.generate({"MWF": PATIENTS}, weeks=52, seed=1).simulate(outcome, seed=1)
cd.datasets.simulated_haemodialysis().fit_two_part("y ~ trt")
start = time.perf_counter()
trial.CALL.summary()
print(time.perf_counter() - start)
"""


def theirs(response, family, corr="exchangeable", frame=FRAME):
    model = smf.gee(f"{response} ~ {TERMS}", "patient", frame, family=family, cov_struct=STRUCTURES[corr]())
    return model.fit().pvalues


def their_two_parts():
    return theirs(*FAMILIES["binomial"]), theirs("y", FAMILIES["gamma"][1], frame=FRAME[FRAME["y"] > 0])


def compare(what, ours, peer):
    mine, other = seconds(ours, 15), seconds(peer, 7)
    report(what, f"{1e3 * mine:.1f} ms, {other / mine:.1f}x", "1x statsmodels", other >= mine)


warnings.simplefilter("ignore", sm.tools.sm_exceptions.ModelWarning)
SAME = cd.CrossoverDesign.from_frame(FRAME[["patient", "week", "day", "trt", "y", "clot", "count"]])
for name, (response, family) in FAMILIES.items():
    for corr in STRUCTURES:
        compare(
            f"fit_gee: {name}, {corr}",
            lambda r=response, n=name, c=corr: SAME.fit_gee(f"{r} ~ {TERMS}", n, corr=c).pvalues,
            lambda r=response, f=family, c=corr: theirs(r, f, c),
        )
compare(
    "fit_gee: binomial, exchangeable, cr2",
    lambda: SAME.fit_gee(f"clot ~ {TERMS}", "binomial", cov_type="cr2").pvalues,
    lambda: theirs(*FAMILIES["binomial"]),
)
compare("fit_two_part", lambda: TRIAL.fit_two_part(f"y ~ {TERMS}").contrasts(), their_two_parts)
compare(
    "fit_conditional",
    lambda: SAME.fit_conditional(f"clot ~ {TERMS}").pvalues,
    lambda: ConditionalLogit.from_formula("clot ~ 0 + trt_code + gap", FRAME, groups="patient").fit(disp=0).pvalues,
)

for call in (
    f'fit_gee("I(y > 0) ~ {TERMS}", "binomial")',
    f'fit_gee("I(y > 0) ~ {TERMS}", "binomial", corr="ar1")',
    f'fit_gee("I(y > 0) ~ {TERMS}", "binomial", cov_type="cr2")',
    f'fit_two_part("y ~ {TERMS}")',
    f'fit_conditional("I(y > 0) ~ {TERMS}")',
):
    (small, _), (large, megabytes) = (
        in_fresh_process(LARGE.replace("PATIENTS", count).replace("CALL", call)) for count in ("250", "1000")
    )
    growth = float(large) / float(small)
    what = f"156,000 visits: {call.replace(TERMS, '...')}"
    report(what, f"{float(large):.1f} s, {megabytes:.0f} MB", f"{growth:.1f}x a quarter", growth < 8)
