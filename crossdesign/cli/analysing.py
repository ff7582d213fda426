"""``crossdesign check`` and ``crossdesign analyse``."""

import argparse
from typing import Any

from ..design.crossover import CrossoverDesign
from ..errors import DataError, DesignError
from ..reports import ReportModel, attempt, choose_model, open_trial
from . import options

_FAMILIES = ("binomial", "gamma", "poisson", "gaussian")
# The options that each kind of model takes.
_MODELS = {
    "linear": ("corr", "df_method"),
    "gee": ("corr", "cov_type", "family"),
    "two-part": ("corr", "cov_type"),
    "conditional": (),
}


def add_check(commands: Any) -> None:
    """Declare the command."""
    parser = options.add_command(
        commands,
        "check",
        _check,
        "list what was tidied, the missed visits, deviations, and the information that remains",
        "DATA",
        "design.nc --outcome-sheet clots.xlsx",
    )
    parser.add_argument("--outcome", metavar="COLUMN", help="the outcome whose missed visits are counted")
    parser.add_argument("-f", "--formula", help="the model for the information that remains")
    options.add_input(parser)


def _check(arguments: argparse.Namespace) -> None:
    print(open_trial(arguments.data, **options.reading(arguments)).check(arguments.outcome, arguments.formula))


def add_analyse(commands: Any) -> None:
    """Declare the command."""
    parser = options.add_command(
        commands,
        "analyse",
        _analyse,
        "fit a model and, if the scheme is known, run the randomization test",
        "DATA",
        'trial.csv --formula "log(y) ~ trt + C(period) + (1|patient)" --df-method kenward-roger',
        'trial.xlsx --model two-part --formula "weight ~ trt + C(daytype)" --scheme dual-weeks',
    )
    parser.add_argument("-f", "--formula", help=f"the model; {options.FORMULA}")
    parser.add_argument("--model", choices=list(_MODELS), default="linear", help="the kind of fit (default: linear)")
    parser.add_argument("--family", choices=_FAMILIES, help="for a GEE")
    parser.add_argument("--corr", metavar="NAME", help="a correlation to estimate: ar1, ar1-day or exchangeable")
    parser.add_argument("--df-method", metavar="NAME", help="for a linear model: satterthwaite or kenward-roger")
    parser.add_argument("--cov-type", metavar="NAME", help="a GEE's sandwich: jackknife, mancl-derouen, cr2 or robust")
    parser.add_argument("--seed", type=int, default=1, help="for a sampled randomization test (default: 1)")
    parser.add_argument("--draws", type=int, metavar="N", help="for a sampled randomization test")
    options.add_input(parser)


def _analyse(arguments: argparse.Namespace) -> None:
    trial = open_trial(arguments.data, **options.reading(arguments))
    model = choose_model(trial, arguments.formula)
    if model is None:
        raise DataError(f"{arguments.data} has no outcomes. Join them with --outcome-sheet.")
    fit = _fit(trial, model, arguments)
    print(*(f"Note: {note}\n" for note in trial._trial.notes), fit, sep="\n", end="\n\n")
    if trial.scheme is None:
        print("There is no randomization test, because the scheme is not known. Give it with --scheme.")
    elif "scheme" in arguments or arguments.draws is not None:
        # It was asked for, so a refusal is an error.
        print(trial.permutation_test(model.formula, seed=arguments.seed, draws=arguments.draws))
    else:
        with attempt("randomization test"):
            print(trial.permutation_test(model.formula, seed=arguments.seed))


def _fit(trial: CrossoverDesign, model: ReportModel, arguments: argparse.Namespace) -> Any:
    names = dict.fromkeys(name for taken in _MODELS.values() for name in taken)
    given = {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}
    if unused := [name for name in given if name not in _MODELS[arguments.model]]:
        raise DesignError(
            f"{unused[0]}= does not apply to --model {arguments.model}. Leave it out, or change the model."
        )
    if arguments.model == "linear":
        return trial.fit(model.formula, **given)
    if arguments.model == "gee" and "family" not in given:
        raise DesignError(f"A GEE needs --family: one of {', '.join(_FAMILIES)}.")
    fits = {"gee": trial.fit_gee, "two-part": trial.fit_two_part, "conditional": trial.fit_conditional}
    fit: Any = fits[arguments.model]
    return fit(model.formula if arguments.formula else f"{model.response} ~ {model.marginal_terms}", **given)
