"""Memory beside the result, in a fresh process."""

import os
import subprocess
import sys

from bench.contest import OURS, Contest, races

MEMORY = """
import resource, sys, numpy as np, proxpgd as pp
def peak():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
rng = np.random.default_rng(0)
op = pp.{operator}
op.project(rng.standard_normal(10**6))
v = rng.{distribution}(10**8)
before = peak()
x = op.project(v, out={out})
assert x is v or peak() - before > 0.9 * x.nbytes, "the result does not show in the peak"
print(max(peak() - before - (0 if x is v else x.nbytes), 2**20))  # Under 1 MiB is noise.
"""


def python(code, **environment):
    command = [sys.executable, "-c", code]
    if "ru_maxrss" in code:  # A child inherits its parent's peak, so a small process goes between.
        relay = "import subprocess, sys; sys.exit(subprocess.call(sys.argv[1:]))"
        command = [sys.executable, "-c", relay, *command]
    # Without bytecode, as pip would leave it, every import would be timed compiling its source.
    environment["PYTHONDONTWRITEBYTECODE"] = ""
    return subprocess.check_output(command, env=os.environ | environment, text=True)


def memory(case, operator, distribution, out, target):
    code = MEMORY.format(operator=operator, distribution=distribution, out=out)
    entrants = {OURS: lambda _: lambda: int(python(code)), "input": lambda _: lambda: 8 * 10**8}
    suite = "Memory beside the result, d = 1e8"
    return Contest(suite, case, tuple, entrants, targets={"input": target}, in_bytes=True)


test_footprint_races = races(
    [
        memory("Gaussian, ℓ1 ball, radius 1", "L1Ball(1)", "standard_normal", None, 10),
        memory("Gaussian, ℓ1 ball, radius 90%", "L1Ball(7.2e7)", "standard_normal", None, 10),
        memory("Gaussian, simplex, radius 10%", "Simplex(8e6)", "standard_normal", None, 10),
        memory("Gaussian, ℓ1 ball, radius 90%, out=v", "L1Ball(7.2e7)", "standard_normal", "v", 10),
        memory("heavy-tailed, ℓ1 ball, out=v", "L1Ball(1e9)", "standard_cauchy", "v", 1),
    ]
)
