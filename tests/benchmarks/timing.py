"""What the benchmarks share. Run each by hand, on an idle machine: python tests/benchmarks/NAME.py"""

import statistics
import subprocess
import sys
import time

PAPER = "y ~ trt + C(daytype) + C(patient)"


def seconds(work, repeats=5):
    """The median wall time of `work`, after one call to load and compile what it needs."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def in_fresh_process(code):
    """What `code` prints in a new interpreter, and that process's peak memory in MB (Linux only)."""
    peak = "\nprint(next(line for line in open('/proc/self/status') if line.startswith('VmHWM')).split()[1])"
    done = subprocess.run([sys.executable, "-c", code + peak], stdout=subprocess.PIPE, text=True, check=True)
    *printed, kilobytes = done.stdout.splitlines()
    return "\n".join(printed), int(kilobytes) / 1024


def report(what, measured, target="", met=None):
    """One line of results."""
    verdict = "" if met is None else "met" if met else "MISSED"
    print(f"{what:<68} {measured:>22}  {target:<18} {verdict}".rstrip(), flush=True)
