"""Information and certificates for 1,000 patients over 52 weeks, and how their time grows."""

import numpy as np
from timing import PAPER, in_fresh_process, report, seconds

import crossdesign as cd

CARRYOVER = "trt + carry(trt) + C(daytype) + C(patient)"
SETUP = """
import crossdesign as cd
import numpy as np

def designs(patients):
    drawn = cd.CrossoverDesign.generate({"MWF": patients}, weeks=52, seed=1)
    frame = drawn.to_frame()[["patient", "week", "day", "trt"]].astype({"trt": str})
    rng = np.random.default_rng(1)
    frame.loc[rng.random(len(frame)) < 0.001, "trt"] = "A"
    frame["y"] = np.where(rng.random(len(frame)) < 0.05, np.nan, 0)
    odd = cd.CrossoverDesign.generate({"MWF": patients - 3, "MF": 3}, weeks=51, seed=1)
    return {"drawn": drawn, "spoilt": cd.CrossoverDesign.from_frame(frame), "odd weeks": odd}
"""
CASES = [
    ("drawn", "", ""),
    ("odd weeks", "", ""),
    ("spoilt", "", ""),
    ("spoilt", "5% missed", "observed='y'"),
    ("drawn", "AR(1)", "corr=cd.AR1(0.3)"),
    ("spoilt", "AR(1) by day, 5% missed", "corr=cd.AR1(0.5, by='day'), observed='y'"),
    ("drawn", "carryover", repr(CARRYOVER)),
    ("drawn", "binary", "outcome=cd.BinaryOutcome({'A': 0.5, 'B': 0.72})"),
]


def dense_information(design):
    """The textbook calculation, with a column for each patient."""
    x = design.design_matrix(PAPER).to_numpy()
    return np.linalg.inv(x.T @ x)[1, 1]


def main():
    scope = {}
    exec(SETUP, scope)
    large, quarter = scope["designs"](1000), scope["designs"](250)
    for name, model, arguments in CASES:
        for method in ("information", "certificate"):
            call = eval(f"lambda design: design.{method}({arguments})", {"cd": cd})
            what = ", ".join(filter(None, [method, name, model]))
            full, part = (seconds(lambda: call(own[name]), repeats=3) for own in (large, quarter))  # noqa: B023
            report(what, f"{full:.2f} s", "under 2 s", full < 2)
            report("  time for 4 times the visits", f"{full / part:.1f} times", "under 6", full < 6 * part)
    calls = "".join(
        f"large[{name!r}].{method}({arguments})\n"
        for name, _, arguments in CASES
        for method in ("information", "certificate")
    )
    memory = in_fresh_process(f"{SETUP}\nlarge = designs(1000)\n{calls}")[1]
    report("peak memory over all of these", f"{memory:.0f} MB", "under 500 MB", memory < 500)
    certificate = large["odd weeks"].certificate()
    report(f"verify() for odd weeks ({certificate.status})", f"{seconds(certificate.verify, repeats=1):.2f} s")
    ours, dense = (
        seconds(work, repeats=1) for work in (quarter["drawn"].information, lambda: dense_information(quarter["drawn"]))
    )
    report("information for 250 patients, against a dense NumPy calculation", f"{dense / ours:.0f} times faster")


if __name__ == "__main__":
    main()
