# %% [markdown]
# # How is a design stored, and how large can it be?
#
# A trial may outlive the software and the computer that drew it. So `save` writes the allocation itself, not
# a recipe for it, in a format that needs no particular program: one netCDF-4 file. The file is written beside its
# target and then renamed, so a crash or a full disk leaves the old one as it was.

# %%
import tempfile
from pathlib import Path

import pandas as pd
import xarray as xr

import crossdesign as cd

scratch = tempfile.TemporaryDirectory()
path = Path(scratch.name) / "trial.nc"

trial = cd.datasets.simulated_haemodialysis()
trial.save(path)
back = cd.load(path)
back.to_frame().equals(trial.to_frame()), back.scheme, back.seeds

# %% [markdown]
# Every column comes back with its name and type, as do the scheme, the seeds and the notes on what was tidied.
# Loading runs no code from the file. A scheme of your own is code, so only its name and description are kept:
# `scheme` comes back as `None`, and you pass yours as `scheme=` to test or to recruit.
#
# ## Without crossdesign
#
# Each column is a variable by patient, week and day. `scheduled` tells a visit that was never planned from one
# that was missed. Here is the first fortnight of a patient who comes on Mondays and Fridays, in this simulated trial.

# %%
plain = xr.load_dataset(path)
plain[["scheduled", "trt", "y"]].sel(patient=8, week=[1, 2]).to_dataframe()

# %% [markdown]
# | A column of | is stored as |
# |---|---|
# | real numbers | 64-bit floats, NaN where missing |
# | whole numbers, or true and false | integers, with a `_FillValue` |
# | dates and durations | integers, with `units` that xarray decodes |
# | labels of up to 40 bytes | UTF-8 text, empty where missing |
# | longer labels, or ones that print alike | codes from 0, into the variable that the attribute `labels` names |
#
# A name that netCDF would not take, such as `dose (mg/kg)`, is simplified, and kept whole as `long_name`. The
# attribute `crossdesign` is JSON with the exact names, types and labels, and the scheme's options. The others are
# for people to read.

# %%
pd.Series({name: value for name, value in plain.attrs.items() if name != "crossdesign"}).to_frame("value")

# %% [markdown]
# ## Has it been changed?
#
# There are two hashes. `allocation_sha256` depends on the allocation alone, so it stays the same as outcomes
# arrive: note it in the trial master file at the start, and compare it at the end. Anyone can recompute it.

# %%
import hashlib

lines = "".join(f"{row.patient}\t{row.period}\t{row.trt}\n" for row in trial.to_frame().itertuples())
hashlib.sha256(lines.encode()).hexdigest()

# %% [markdown]
# The file also ends with a SHA-256 of all its bytes, which netCDF readers ignore. `load` refuses a file that is
# truncated, that differs by one bit, or that another program has edited or saved again. It also refuses a netCDF
# file that is not a design, and one whose `format_version` is newer than it knows. Every later release opens
# version 1.

# %%
plain["y"][0, 0, 0] = 99
plain.to_netcdf(path)
try:
    cd.load(path)
except cd.DataError as error:
    print(str(error).replace(str(path), path.name))

# %% [markdown]
# The hashes catch accidents. They are not signatures, since someone who alters the file can recompute them, and
# the file is not encrypted. Keep it, and its hashes, from anyone who is blinded.
#
# ## One seed, one list
#
# The same call to `generate`, `randomize` or `add_patients` with the same seed gives the same allocation on any
# machine and in every release. NumPy does not promise that of its shuffles and choices, only of the raw output of
# PCG64, so allocations are built from that output by an algorithm whose version is stored. The promise does not
# cover Monte Carlo tests or simulated outcomes, which repeat exactly only under the same versions.

# %%
again = cd.CrossoverDesign.generate({"MWF": 7, "MF": 2}, weeks=10, treatments=["A", "H"], seed=back.seed)
again.to_frame()["trt"].equals(back.to_frame()["trt"])

# %% [markdown]
# It follows that the seed is as secret as the list, and that a seed like 2007 can be guessed. For a real trial
# give none: 64 random bits are drawn, and stored in the file.
#
# ## Limits
#
# The limits lie far above any real trial. They are there so that a stray date in 2207, or week 99999, is refused
# at once and does not fill the memory.

# %% tags=["hide-input"]
from crossdesign.layout import labels, limits

largest = {
    "weeks": limits.MAX_WEEKS,
    "periods, in a period-only trial": limits.MAX_PERIODS,
    "scheduled visits": limits.MAX_VISITS,
    "patients × weeks × days": limits.MAX_CELLS,
    "treatments": labels.MAX_TREATMENTS,
    "bytes in a table's file (a workbook's once unpacked)": limits.MAX_FILE_BYTES,
    "rows in a table": limits.MAX_VISITS,
    "columns in a table": limits.MAX_COLUMNS,
    "cells in a table": limits.MAX_TABLE_CELLS,
}
pd.Series(largest).map("{:,}".format).to_frame("at most")

# %%
try:
    cd.CrossoverDesign.generate({"MWF": 9}, weeks=99999)
except cd.DesignError as error:
    print(error)

# %% tags=["hide-input"]
scratch.cleanup()
