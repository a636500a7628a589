"""Whole analyses: on one core and two, from a cold start, at biobank size, and interrupted."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import smrt_nb as smrt
from workloads import Row, gram, paired, seconds

PREAMBLE = "import smrt_nb as smrt; from workloads import table; "
ANALYSIS = "smrt.analyze(*table({n}), n_permutations={b}, n_perturbations={b}, n_jobs=2, progress=False, rng=0); "
PEAK = "print([line.split()[1] for line in open('/proc/self/status') if line.startswith('VmHWM')][0])"


def start(code: str, **settings: str) -> subprocess.Popen[str]:
    """Run `code` in a new interpreter."""
    pipe, command = subprocess.PIPE, [sys.executable, "-c", PREAMBLE + code]
    folder, environment = Path(__file__).parent, os.environ | settings
    return subprocess.Popen(command, cwd=folder, env=environment, stdout=pipe, stderr=pipe, text=True)


def finish(code: str, **settings: str) -> str:
    """What `code` prints in a new interpreter."""
    process = start(code, **settings)
    printed, errors = process.communicate()
    if process.returncode:
        raise SystemExit(errors)
    return printed


def cohort() -> Iterator[Row]:
    """The synthetic cohort with the default 1,999 permutations and 1,000 perturbations."""
    study = smrt.autoantibody_cohort()
    analyze = partial(smrt.analyze, study.data, study.outcomes, study.predictors, study.covariates, progress=False)
    one, two = (partial(seconds, partial(analyze, rng=0, n_jobs=workers)) for workers in (1, 2))
    timings = np.array([(one(), two()) for _ in range(3)])
    alone, together = np.median(timings, axis=0)
    yield Row("cohort", "one worker", alone, "s", alone / gram(), "Gram")
    yield Row("cohort", "two workers", together, "s", float(np.median(timings[:, 0] / timings[:, 1])), "speed-up")


def start_up() -> Iterator[Row]:
    """From launching Python to a first result, with an empty cache and then with a full one."""
    with tempfile.TemporaryDirectory() as cache:
        cold = seconds(lambda: finish(ANALYSIS.format(n=1265, b=19), NUMBA_CACHE_DIR=cache))
        first_fit = partial(seconds, lambda: finish("smrt.fit(*table())", NUMBA_CACHE_DIR=cache))
        imports = partial(seconds, lambda: subprocess.run([sys.executable, "-c", "import numba, pandas"], check=True))
        warm, ratio = paired(first_fit, imports, rounds=3)
    yield Row("start-up", "first analysis, compiling everything", cold, "s", cold / warm, "later first fit")
    yield Row("start-up", "first fit in a later process", warm, "s", ratio, "importing numba and pandas")


def memory() -> Iterator[Row]:
    """The peak resident memory of the whole process, as Linux reports it."""
    if sys.platform != "linux":
        print("Skipped peak memory: it is read from Linux's /proc.", file=sys.stderr)
        return
    for n, b in [(1265, 199), (100_000, 19), (100_000, 59)]:
        peak = int(finish(ANALYSIS.format(n=n, b=b) + PEAK)) * 1024 / 1e9
        yield Row("memory", f"n = {n:,}, B = {b}", peak, "GB")


def interruption() -> Iterator[Row]:
    """From Ctrl-C in the middle of the permutations until the process has gone."""
    for n in (1265, 100_000):
        process = start(f"fit = smrt.fit(*table({n})); print(flush=True); smrt.permute(fit, n_resamples=99999)")
        assert process.stdout is not None
        process.stdout.readline()
        time.sleep(4)
        process.send_signal(signal.SIGINT)
        yield Row("interruption", f"n = {n:,}", seconds(process.communicate), "s")
