"""Timing and printing. Every figure is a ratio of things measured in the same run."""

import json
import os
import platform
import subprocess
import sys
import time
from importlib.metadata import version


def best_time(function, repeats=5, patience=4.0):
    """The fastest of several calls, in seconds, and the result. A call that outlasts the patience is not repeated."""
    times = []
    while len(times) <= repeats and (sum(times[1:]) < patience if len(times) != 1 else times[0] < 5 * patience):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def seconds(value):
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def ratio(value):
    return f"{value:,.0f}×" if value >= 10 else f"{value:.2g}×"


def verdict(met):
    return "met" if met else "MISSED"


def table(title, header, rows):
    """Print a Markdown table, row by row as they come."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def describe(*packages):
    listed = ", ".join(f"{name} {version(name)}" for name in ("qiskit", "qiskit-aer", *packages))
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {listed}")


def in_new_process(statement, **environment):
    """Seconds from after importing Qiskit to after importing qshift and to the end, and the peak memory."""
    program = f"""
import json, re, time
import numpy as np, qiskit
from examples.workloads import *
start = time.perf_counter()
import qshift
imported = time.perf_counter() - start
{statement}
finished = time.perf_counter() - start
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
print(json.dumps({{"import": imported, "seconds": finished, "megabytes": peak}}))
"""
    variables = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", **environment}
    return json.loads(
        subprocess.run([sys.executable, "-c", program], env=variables, capture_output=True, check=True).stdout
    )
