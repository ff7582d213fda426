"""The time to import crossdesign, beside the libraries that it stands on."""

import statistics

from timing import in_fresh_process, report


def import_seconds(module):
    code = f"import time\nstart = time.perf_counter()\nimport {module}\nprint(time.perf_counter() - start)"
    return statistics.median(float(in_fresh_process(code)[0]) for _ in range(5))


if __name__ == "__main__":
    taken = import_seconds("crossdesign")
    report("import crossdesign", f"{taken:.2f} s", "< 1 s", taken < 1)
    for peer in ("pandas", "statsmodels.formula.api"):
        report(f"import {peer}", f"{import_seconds(peer):.2f} s")
