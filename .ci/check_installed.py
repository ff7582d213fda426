"""Run the main job from an installed copy, in a folder outside the checkout."""

import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import crossdesign as cd

assert "site-packages" in cd.__file__, f"{cd.__file__} is not an installed copy"
assert files("crossdesign").joinpath("py.typed").is_file()
assert cd.datasets.haemodialysis_table2()["observed"].sum() == 234

cd.datasets.simulated_haemodialysis().to_frame()[["patient", "week", "day", "trt", "y"]].to_csv("t.csv", index=False)
command = Path(sys.executable).with_name("crossdesign")
formula = "y ~ trt + C(daytype) + C(patient)"
subprocess.run([command, "report", "t.csv", "--formula", formula, "--output", "report.html"], check=True)
assert "H - A" in Path("report.html").read_text(encoding="utf-8")
print("The installed package renders a report.")
