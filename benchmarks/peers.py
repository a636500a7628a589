"""One marginal fit against statsmodels and, when R is present, rms::orm and ordinal::clm."""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels
from statsmodels.miscmodels.ordinal_model import OrderedModel

import smrt_nb as smrt
from workloads import Row, seconds, table


def in_r(data: pd.DataFrame, package: str) -> tuple[str, float, float] | None:
    """The peer's name and version, its seconds and its first coefficient; None if it is not installed."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        command = ["Rscript", str(Path(__file__).with_name("peers.R")), str(path), package]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split("\t")
    return (printed[0], float(printed[1]), float(printed[2])) if len(printed) == 3 else None


def in_statsmodels(data: pd.DataFrame) -> tuple[str, float, float]:
    """The same for OrderedModel, with its standard errors."""
    model, found = OrderedModel(data.y0, data.drop(columns="y0"), distr="logit"), []
    elapsed = seconds(lambda: found.append(model.fit(method="bfgs", maxiter=1000, disp=False)))
    return f"statsmodels {statsmodels.__version__} OrderedModel", elapsed, found[0].params.iloc[0]


def peers() -> Iterator[Row]:
    """Each peer fits the data that we fit, and must agree with us. OrderedModel cannot take 1,264 thresholds."""
    distinct, outcomes, predictors = table(m=1)
    deciles = distinct.assign(y0=pd.qcut(distinct.y0, 10, labels=False))
    for label, data in [("all values distinct", distinct), ("deciles", deciles)]:
        fit = smrt.fit(data, outcomes, predictors, penalty="none")
        ours = np.median([seconds(lambda d=data: smrt.fit(d, outcomes, predictors, penalty="none")) for _ in range(9)])
        yield Row("peers", f"{label}: smrt.fit", 1000 * float(ours), "ms", 1.0, "smrt.fit")
        found = {package: in_r(data, package) for package in ("rms", "ordinal")}
        if label == "deciles":
            found["statsmodels"] = in_statsmodels(data)
        for package, peer in found.items():
            if peer is None:
                print(f"Skipped {package}: R or that package is not installed.", file=sys.stderr)
                continue
            name, elapsed, coef = peer
            if abs(coef - fit.coef.iloc[0, 0]) > 0.01 * fit.se.iloc[0, 0]:
                raise SystemExit(f"{name} found {coef}, and we found {fit.coef.iloc[0, 0]}.")
            yield Row("peers", f"{label}: {name}", 1000 * elapsed, "ms", elapsed / float(ours), "smrt.fit")
