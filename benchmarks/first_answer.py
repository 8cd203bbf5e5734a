"""The wait for a first answer: whole processes, imports included, beside Emukit and regmmd."""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from timing import header, machine, row, show

RUNS = 5
DATA = "import numpy as np; rng = np.random.default_rng(0)\n"
OURS = """
import jax; jax.config.update("jax_enable_x64", True)
import kedict_jax as kd
from kedict_jax import kernels as K, measures as M
"""
# Each defines answer(n). The first call has n = 60, and ten more follow.
SIZES = """
import json, time
print(json.dumps(np.ravel(answer(60)).tolist()), flush=True)
start = time.perf_counter()
for n in range(41, 121, 8): answer(n)
print(time.perf_counter() - start)
"""
GAUSSIAN_FIT = """
def answer(n):
    fit = kd.estimate.minimum_mmd(M.Gaussian(0.0, std=1.0), rng.normal(5, 2, n), K.ExpQuad(2.0))
    return fit.model.mean, fit.model.std
"""
REGMMD = """
from regmmd import MMDEstimator
solver = {"burnin": 100, "n_step": 200, "stepsize": 0.1, "epsilon": 1e-4}
def answer(n):
    estimator = MMDEstimator("gaussian", bandwidth=8**0.5, solver=solver, random_state=0)
    return estimator.fit(rng.normal(5, 2, n))["estimator"]
"""
INTEGRAL = """
def answer(n):
    return kd.bq.integrate(lambda x: np.exp(-x @ x), M.Uniform([0, 0], [1, 1]), n=n).mean
"""
EMUKIT = """
from emukit_peer import fitted_integral
def answer(n):
    x = rng.random((n, 2))
    return fitted_integral(x, np.exp(-np.sum(x * x, axis=1)))
"""
LINE = "lambda p, x: M.Gaussian(p[0] + p[1] * x, std=jax.numpy.exp(p[2]))"
ALONE = {
    "`kernel_mean`, Matérn under a Gaussian": (
        "kd.kernel_mean(K.Matern(1.5, 0.3), M.Gaussian(0.0, std=1.0), rng.normal(size=n))"
    ),
    "`mmd2` of two samples": "kd.mmd2(K.ExpQuad(1.0), *rng.normal(size=(2, n, 3)))",
    "`ksd_test`": (
        "kd.gof.ksd_test(K.IMQ(), M.Gaussian(0.0, std=1.0), rng.normal(size=n), 0).p_value"
    ),
    "`regression`, a line": (
        "kd.estimate.regression(line, np.zeros(3), np.arange(n) / 9, rng.normal(range(n))).model"
    ),
    "`minimum_mmd`, Poisson": (
        "kd.estimate.minimum_mmd(M.Poisson(1.0), rng.poisson(5, n)).model.rate"
    ),
    "`minimum_mmd`, uniform": (
        "kd.estimate.minimum_mmd(M.Uniform(0.0, 1.0), rng.uniform(1, 5, n)).model.upper"
    ),
    "`minimum_mmd`, Beta": "kd.estimate.minimum_mmd(M.Beta(1.0, 1.0), rng.beta(2, 5, n)).model.a",
    "`minimum_mmd`, Student": (
        "kd.estimate.minimum_mmd(M.StudentT(5.0, 0.0, 1.0), rng.standard_t(3, n)).model.scale"
    ),
    "`glm`, Poisson": (
        "kd.estimate.glm(x := rng.normal(size=n), rng.poisson(np.exp(x)), 'poisson').converged"
    ),
}


def run(program):
    """The first answer, the time from the start of the process to it, and that of ten more."""
    env = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command, start = [sys.executable, "-c", DATA + program + SIZES], time.perf_counter()
    with subprocess.Popen(command, stdout=-1, text=True, env=env, cwd=Path(__file__).parent) as job:
        answer = json.loads(job.stdout.readline())
        return answer, time.perf_counter() - start, float(job.stdout.readline())


def measure(*programs):
    """The programs take turns, so that a slow spell of the machine falls on all alike."""
    runs = [[run(program) for program in programs] for _ in range(RUNS)]
    for own in zip(*runs, strict=True):
        answers, firsts, laters = zip(*own, strict=True)
        yield answers[0], [show(statistics.median(times)) for times in (firsts, laters)]


def race(work, ours, peer_name, peer, atol):
    (answer, our_times), (expected, peer_times) = measure(OURS + ours, peer)
    np.testing.assert_allclose(answer, expected, atol=atol)
    row(work, *our_times, peer_name, *peer_times)


if __name__ == "__main__":
    machine()
    header("work", "first answer", "ten more sizes", "peer", "its first answer", "its ten more")
    race("`minimum_mmd`, Gaussian", GAUSSIAN_FIT, "regmmd", REGMMD, atol=0.1)
    race("`bq.integrate`, d = 2", INTEGRAL, "Emukit", EMUKIT, atol=1e-3)
    ALONE["`import jax` and one addition"] = "jax.numpy.add(1.0, 1.0)"
    for work, call in ALONE.items():
        ((_, times),) = measure(f"{OURS}line = {LINE}\ndef answer(n): return {call}\n")
        row(work, *times, "", "", "")
