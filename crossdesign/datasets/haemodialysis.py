"""The paper's real counts, and a simulated trial on its layout."""

from importlib.resources import files

import numpy as np
import pandas as pd
import scipy

from ..design.crossover import CrossoverDesign
from ..schemes import Stream

# Periods lost, by patient. The paper says how many and, for the last visits, which; the others are made up.
_MISSED = {1: (8, 30), 2: (13, 14, 15, 30), **dict.fromkeys((3, 4, 5, 6), (30,)), 7: (20, 30), 8: (17, 18, 19, 20)}


def haemodialysis_table2() -> pd.DataFrame:
    """Real data: the visits observed, and those with a clot, by patient and treatment.

    The counts are from Table 2 of J. N. S. Matthews, "An optimal multi-period crossover design for an application
    in paediatric nephrology", which credits the trial's data to Drs Malcolm Coulthard and Nicola Gittins. The table
    prints rounded percentages with no clot, and each of them fits only one count.

    Returns
    -------
    pandas.DataFrame
        ``patient``, ``trt`` (A is alteplase and H is heparin), ``observed`` and ``clots``. Patients 1 to 7 attended
        three times a week, and 8 and 9 twice. The order of the visits and the clot weights are not public.

    Examples
    --------
    >>> cd.datasets.haemodialysis_table2()[["observed", "clots"]].sum().to_dict()
    {'observed': 234, 'clots': 144}
    """
    with files(__package__).joinpath("table2.csv").open() as source:
        return pd.read_csv(source)


def simulated_haemodialysis() -> CrossoverDesign:
    """Simulated data: a trial with the paper's layout and as many missed visits, but invented outcomes.

    Returns
    -------
    CrossoverDesign
        Seven patients on Mon/Wed/Fri and two on Mon/Fri, for ten weeks, allocated by dual weeks. ``y`` is a simulated
        clot weight in mg, missing at 16 of the 250 visits. It says nothing about the real treatments.

    Notes
    -----
    A typical patient has a clot with probability 0.5 on A and 0.7 on H. Its weight is gamma with shape 1.5 and mean
    12 mg on A or 18 mg on H. Patients vary with SD 0.5 on the logit scale and 0.3 on the log scale. None of this
    was tuned to reproduce the paper's results.

    Examples
    --------
    >>> trial = cd.datasets.simulated_haemodialysis()
    >>> int(trial.to_frame()["y"].count())
    234
    """
    design = CrossoverDesign.generate({"MWF": 7, "MF": 2}, weeks=10, treatments=["A", "H"], seed=2007)
    trial, stream = design._trial, Stream(2007).child("simulated outcomes")
    patient_level = np.array([[stream.uniform() for _ in range(2)] for _ in trial.patients])
    clot_shift, size_shift = scipy.special.ndtri(patient_level)[trial.patient_index].T
    clot_chance, size_chance = np.array([[stream.uniform() for _ in range(2)] for _ in range(len(trial))]).T
    on_heparin = trial.allocation == 1
    clot = clot_chance < scipy.special.expit(scipy.special.logit(np.where(on_heparin, 0.7, 0.5)) + 0.5 * clot_shift)
    mean = np.where(on_heparin, 18, 12) * np.exp(0.3 * size_shift)
    weight = np.maximum(np.round(mean * scipy.special.gammaincinv(1.5, size_chance) / 1.5, 1), 0.1)
    visits = zip(trial.visits["patient"], trial.period, strict=True)
    missed = [period in _MISSED.get(patient, ()) for patient, period in visits]
    return design._with_trial(trial.with_columns({"y": np.where(missed, np.nan, clot * weight)}))
