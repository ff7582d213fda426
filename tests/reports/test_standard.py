"""The two templates. Most cases run their cells in this process, since a kernel takes seconds to start."""

import hashlib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import crossdesign as cd
from crossdesign.cli import main
from crossdesign.reports.vignette import read_vignette

generate = cd.CrossoverDesign.generate
PAPER = "y ~ trt + C(daytype) + C(patient)"


@pytest.fixture
def printed(tmp_path, capsys):
    def run(name, **parameters):
        cd.copy_template(name, tmp_path / "copy.py", overwrite=True)
        namespace = {}
        with warnings.catch_warnings(action="ignore", category=cd.CrossdesignWarning):
            for cell in read_vignette(tmp_path / "copy.py").cells:
                if cell.is_code:
                    exec(cell.source, namespace)
                    namespace |= parameters if "parameters" in cell.tags else {}
        return capsys.readouterr().out

    return run


def test_an_edited_template_from_the_command_with_awkward_labels(tmp_path, monkeypatch, trial):
    monkeypatch.chdir(tmp_path)
    frame = trial.to_frame()[["patient", "week", "day", "trt", "y"]].rename(columns={"y": "<i>mg</i> $"})
    frame["trt"] = frame["trt"].map({"A": "<script>a", "H": "h$_$'"})
    frame.to_csv("it's.csv", index=False)
    assert main(["template", "trial", "-o", "ours.py"]) == 0 and main(["template", "trial", "-o", "ours.py"]) == 1
    with open("ours.py", "a") as template:
        template.write("\n# %% [markdown]\n# ## Our own section\n")
    assert main(["report", "it's.csv", "--template", "ours.py", "--title", "<b>T</b>", "-o", "r.html"]) == 0
    page = Path("r.html").read_text("utf-8")
    assert not any(tag in page for tag in ("<script", "<i>", "<b>", 'class="code"', str(tmp_path)))
    assert "<title>&lt;b&gt;T&lt;/b&gt;</title>" in page and "Our own section" in page
    assert f"{trial.fit(PAPER).contrasts()['estimate'].iloc[0]:.2f} for h$_$&#x27; - &lt;script&gt;a" in page
    assert hashlib.sha256(Path("it's.csv").read_bytes()).hexdigest() in page
    assert "does not say how the trial was randomized" in page and page.count("<img") == 3


def test_the_papers_trial_has_every_analysis(printed, trial):
    text = printed("trial", data=trial, seed=7)
    results = [trial.check("y", PAPER), trial.fit(PAPER), trial.fit_two_part("y ~ trt + C(daytype)")]
    assert all(repr(result) in text for result in [*results, trial.permutation_test(PAPER, seed=7)])
    assert "optimal" in text and "by patient" in text and "seed=7" in text and f"numpy {np.__version__}" in text
    assert "There is no" not in text


def test_a_binary_outcome_on_many_treatments(printed):
    design = generate(32, periods=4, treatments=4, scheme=cd.WithinPatient(), seed=1)
    frame = design.simulate(cd.BinaryOutcome(dict.fromkeys("ABCD", 0.5)), seed=1).to_frame()
    trial = cd.CrossoverDesign.from_frame(frame[["patient", "period", "trt"]].assign(cured=frame["y"] > 0))
    text = printed("trial", data=trial)
    assert repr(trial.fit_gee("cured ~ trt + C(period)", family="binomial")) in text
    assert "Appendix" in text and "Two-part" not in text


def test_a_treatment_called_p_has_means_and_not_p_values(printed):
    table = {"patient": [1, 1, 2, 2, 3, 3], "period": [1, 2] * 3, "trt": list("appaap")}
    trial = cd.CrossoverDesign.from_frame(pd.DataFrame(table).assign(y=[1.5, 0.00002, 0.00007, 4.5, 2.5, 0.00004]))
    rows = [line.split() for line in printed("trial", data=trial).splitlines()]
    assert ["1", "1.5", "0.00002"] in rows


def test_what_cannot_be_done_is_explained(printed):
    trial = cd.CrossoverDesign.from_sequences(["AB"], repeats=4).simulate(cd.NormalOutcome({"A": 0, "B": 0}, 1), seed=1)
    text = printed("trial", data=trial, reading={"scheme": cd.WithinPatient()})
    assert all(f"There is no {what}." in text for what in ("certificate", "linear fit", "randomization test"))
    assert "confounded" in text and "SHA-256" in text
    assert "no outcomes yet" in printed("trial", data=generate({"MF": 2}, weeks=2, seed=1))


@pytest.mark.parametrize(
    "draw",
    [
        lambda seed: generate({"MF": 2}, weeks=4, seed=seed),
        lambda seed: generate(8, periods=2, scheme=cd.SequenceShuffle(["AB", "BA"]), seed=seed),
    ],
    ids=["weekly", "classical"],
)
def test_the_design_report_is_the_same_whatever_was_drawn(printed, draw):
    first, second = draw(1234567), draw(7654321)
    assert list(first.to_frame()["trt"]) != list(second.to_frame()["trt"])
    text = printed("design", data=first, difference=10, sigma=5)
    assert text == printed("design", data=second, difference=10, sigma=5)
    assert f"{first.power(10, 5):.1%} power" in text and first.scheme.describe() in text
    assert "For 80% power" in text and "Serial correlation 0.3" in text and "optimal" in text


@pytest.mark.parametrize(
    "formula, response, marginal, two_part",
    [
        ("trt + (1|patient)", "y", "trt", "y ~ trt"),
        (
            "log(y + 1) ~ 0 + trt * C(gap) + patient",
            "log(y + 1)",
            "0 + trt + C(gap) + trt:C(gap)",
            "y ~ 0 + trt + C(gap) + trt:C(gap)",
        ),
        ("I(y > 0) ~ trt + trt:C(patient)", "I(y > 0)", "trt", None),
    ],
)
def test_the_model_behind_a_formula(trial, formula, response, marginal, two_part):
    model = cd.reports.choose_model(trial, formula)
    assert (model.response, model.outcome, model.marginal_terms) == (response, "y", marginal)
    assert (model.two_part_formula, model.binary) == (two_part, two_part is None)


def test_random_patients_are_taken_as_fixed_to_judge_the_design(trial):
    assert cd.reports.choose_model(trial, "y ~ trt + (trt|patient)").design_formula == "trt + C(patient)"
    with pytest.raises(cd.FormulaError, match="no treatment term"):
        cd.reports.choose_model(trial, "y ~ C(daytype)")


def test_the_outcome_is_never_guessed_or_run():
    table = pd.DataFrame({"patient": [1, 1, 2, 2], "period": [1, 2] * 2, "trt": list("ABBA"), "exit()": [1.0, 2, 4, 3]})
    assert cd.reports.choose_model(cd.CrossoverDesign.from_frame(table)).formula.startswith("`exit()` ~")
    with pytest.raises(cd.DataError, match=r"any of 'exit\(\)', 'age'"):
        cd.reports.choose_model(cd.CrossoverDesign.from_frame(table.assign(age=[5, 5, 6, 6])))


def test_a_designs_hash_is_that_of_its_file(tmp_path, trial):
    trial.save(tmp_path / "t.nc")
    hashes = {cd.reports.record(data, {}).facts["Input SHA-256"] for data in (trial, tmp_path / "t.nc")}
    assert hashes == {hashlib.sha256((tmp_path / "t.nc").read_bytes()).hexdigest()}
