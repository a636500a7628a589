"""Measure multiple imputation and the combining of cohorts, for nbs/evidence/10_pooling.

Data set i of a design has its own seed, so a shorter run repeats the start of a longer one.
"""

import warnings
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit, stdtrit

import smrt_nb as smrt
from smrt_nb.simulation.catalogue import effect_table
from smrt_nb.simulation.scores import mean_and_error

SEED, N_DATASETS, N_IMPUTATIONS = 2009, 1000, 5
QUICK = {"n_permutations": 99, "n_perturbations": 0, "n_jobs": 1, "progress": False}
Scores = dict[tuple[str, str, str], float]  # by method, measure and predictor


def arms(rng: np.random.Generator, n: int, visits: int = 1) -> pd.DataFrame:
    """A randomised arm, a skewed dose, and the number of each visit."""
    arm = np.repeat(rng.permutation(n // visits) % 2, visits)
    return pd.DataFrame({"arm": arm, "dose": rng.lognormal(0, 0.5, n), "visit": np.arange(n) % visits})


def does_badly(rng: np.random.Generator, first: pd.Series) -> np.ndarray:
    """About 35% of the subjects, mostly those who are low on the first outcome."""
    return np.asarray(rng.random(len(first)) < expit(-4 * (first - first.quantile(0.35)) / first.std()))


def leave(rng: np.random.Generator, data: pd.DataFrame) -> dict:
    return dict.fromkeys(["y2", "y3"], does_badly(rng, data["y1"].rank()))


def scattered(rng: np.random.Generator, data: pd.DataFrame) -> dict:
    return {name: does_badly(rng, data["y1"]) & (rng.random(len(data)) < 0.8) for name in ["y2", "y3"]}


def lose_dose(rng: np.random.Generator, data: pd.DataFrame) -> dict:
    return {"dose": does_badly(rng, data["y1"].rank())}


def die_early(rng: np.random.Generator, data: pd.DataFrame) -> dict:
    return dict.fromkeys(["y2", "y3"], ((data["y1_event"] == 1) & does_badly(rng, data["y1"].rank())).to_numpy())


def miss_visits(rng: np.random.Generator, data: pd.DataFrame) -> dict:
    """After each of the first three visits, those who did badly at it tend to leave for good."""
    first = data["y1"].rank(pct=True).to_numpy().reshape(-1, 4)
    leaves = rng.random(first.shape) < expit(10 * (0.2 - first))
    return dict.fromkeys(["y1", "y2", "y3"], (leaves.cumsum(axis=1) > leaves).ravel())


def gap_designs() -> list[smrt.Design]:
    """Five designs on which the imputer was built, and three that were written afterwards."""
    effects = pd.DataFrame([[0.75, 0, 0]], ["arm"], ["y1", "y2", "y3"])
    trial = smrt.Design(effects, 400, name="drop-out", correlation=0.8, draw_predictors=arms, dropout=leave)
    kinds, by_dose = {"y1": "ordinal", "y2": "binary", "y3": "limited"}, effects.rename({"arm": "dose"})
    return [
        trial,
        replace(trial, name="gaps in no order", kinds=kinds, dropout=scattered),
        replace(trial, name="gaps in a predictor", effects=pd.concat([effects, by_dose]), dropout=lose_dose),
        replace(trial, name="beside survival", kinds={"y1": "survival"}, dropout=die_early),
        replace(
            trial, name="repeated visits", effects=effects.assign(y1=1.0), cluster_sizes=4, within_correlation=0.5,
            covariate_effects=0 * effects.rename({"arm": "visit"}), draw_predictors=partial(arms, visits=4),
            dropout=miss_visits,
        ),
        replace(trial, name="a trial of 60", n=60, effects=2 * effects, kinds={"y2": "binary"}, prevalence=0.3),
        replace(
            trial, name="weights", n=800, effects=1.2 * effects, link="cloglog", correlation=0.6,
            selection=lambda drawn, hidden: np.where(hidden["y2"] > 0, 0.8, 0.3),
        ),
        replace(
            trial, name="visits cut short", n=600, effects=effects.assign(y1=1.0), cluster_sizes=3,
            within_correlation=0.4, draw_predictors=partial(arms, visits=3), dropout=leave,
        ),
    ]  # fmt: skip


def cohort_designs() -> list[smrt.Design]:
    """Each describes one of three cohorts."""
    effects = effect_table(4, 3, ([1, 2], [1, 2], 0.5))
    plain = smrt.Design(effects, 133, name="three cohorts of 133", correlation=0.4)
    return [
        plain,
        replace(plain, name="rare events", n=300, effects=2 * effects, kinds="binary", prevalence=0.04, frequency=0.15),
        replace(
            plain, name="ten clinics each", n=120, effects=effect_table(3, 3, ([1], [1, 2], 0.9)), cluster_sizes=12,
            within_correlation=0.2, predictor_correlation=0.7,
        ),
    ]  # fmt: skip


def scores_of(method: str, result: smrt.Result, truth: pd.DataFrame) -> Scores:
    """For each predictor: any false finding, the share of real effects found, coverage, and the null effects' bias."""
    margin = result.se * stdtrit(np.minimum(result.df, 1e10), 0.975)
    covered, scores = ((result.unpenalized - truth).abs() <= margin).to_numpy(), {}
    for j, (name, null) in enumerate(zip(truth.index, truth.to_numpy() == 0, strict=True)):
        reject, estimate = result.tests.reject.to_numpy()[j], result.unpenalized.to_numpy()[j]
        found = {"error rate": reject[null].any(), "coverage": covered[j].mean(), "bias": estimate[null].mean()}
        found |= {} if null.all() else {"power": reject[~null].mean()}
        scores |= {(method, measure, name): value for measure, value in found.items()}
    return scores


def score_gaps(design: smrt.Design, rng: np.random.Generator) -> Scores:
    drawn = smrt.simulate(design, rng=rng)
    problem = drawn.data, drawn.outcomes, drawn.predictors, drawn.covariates
    run = partial(smrt.analyze, *problem, link=design.link, **drawn.options, **QUICK, rng=rng)
    plain, imputed = run(), run(missing="impute", n_imputations=N_IMPUTATIONS)
    warned = {("observed rows", "warned", drawn.predictors[0]): "is missing depends on" in " ".join(plain.notes)}
    return scores_of("observed rows", plain, drawn.truth) | scores_of("imputed", imputed, drawn.truth) | warned


def score_cohorts(design: smrt.Design, rng: np.random.Generator) -> Scores:
    cohorts = [smrt.simulate(design, rng=rng) for _ in range(3)]
    first, rows = cohorts[0], pd.concat([one.data.assign(site=k) for k, one in enumerate(cohorts)], ignore_index=True)
    if "cluster" in rows:
        rows["cluster"] += 1000 * rows["site"]
    run = partial(smrt.analyze, outcomes=first.outcomes, predictors=first.predictors, **first.options, **QUICK, rng=rng)
    pooled = smrt.combine([run(one.data, penalty="none") for one in cohorts], n_perturbations=0, rng=rng)
    disagree = (pooled.heterogeneity().set_index("predictor")["p_value"] <= 0.05).groupby("predictor").mean()
    scores = scores_of("combined", pooled, first.truth) | scores_of("rows together", run(rows), first.truth)
    return scores | {("combined", "false heterogeneity", name): share for name, share in disagree.items()}


def one_dataset(design: smrt.Design, number: int) -> Scores:
    score = score_cohorts if design.dropout is None else score_gaps
    with warnings.catch_warnings(action="ignore", category=smrt.SMRTWarning):
        try:
            return score(design, np.random.default_rng([SEED, zlib.crc32(design.name.encode()), number]))
        except smrt.DataError:  # such as a cohort in which nobody has an event; `n_datasets` counts the rest
            return {}


def summarise(name: str, scores: list[Scores]) -> Iterator[dict]:
    """The mean of each score for each predictor, and over all predictors."""
    table = pd.DataFrame([one for one in scores if one]).astype(float)
    table.columns = pd.MultiIndex.from_tuples(table.columns)
    means = table.T.groupby(level=[0, 1], sort=False).mean().T
    for labels, values in [*(((*key, "all"), values) for key, values in means.items()), *table.items()]:
        names = dict(zip(["method", "measure", "predictor"], labels, strict=True))
        yield {"design": name, **names, **mean_and_error(values.dropna().to_numpy())}


def summaries(n_datasets: int | None = None) -> dict[str, pd.DataFrame]:
    """The table, from at most `n_datasets` data sets of each design."""
    numbers, rows = range(min(N_DATASETS, n_datasets or N_DATASETS)), []
    for design in [*gap_designs(), *cohort_designs()]:
        rows += summarise(design.name, Parallel()(delayed(one_dataset)(design, number) for number in numbers))
    return {"pooling": pd.DataFrame(rows)}
