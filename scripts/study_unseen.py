"""Designs in which few clusters or subjects carry the estimates. Each data set gets the default test and a plain one.

The default was developed with `HARD` in view. `AFTERWARDS` were written once it was fixed, and tuned nothing.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import smrt_nb as smrt
from smrt_nb.dependence.models import strengthened_null
from smrt_nb.inference.multiplier import multiplier_reference
from smrt_nb.inference.statistics import observed_statistics
from smrt_nb.simulation.catalogue import by_group, effect_table, entry, herd_kinship, keen_carriers, numbered, sampled
from smrt_nb.simulation.generation import cluster_labels

SEED, N_DATASETS, N_RESAMPLES = 2016, 1000, 299
REPEATS = [2] * 6 + [1] * 44


def panel(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """For 50 patients, a normal score, a group of 25 and a group of 12."""
    patients = np.column_stack([rng.standard_normal(50), rng.permutation(50) < 25, rng.permutation(50) < 12])
    return numbered(patients[cluster_labels(REPEATS, n)])


def one_treated(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Clinics of 20. Treatment x2 goes to one of them, and x3 to two others."""
    clinic = np.arange(n) // 20
    return numbered(rng.binomial(2, 0.3, (n, 6))).assign(x2=1 * (clinic == 0), x3=1 * np.isin(clinic, [1, 2]))


def log_normal(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Log-normal x1 and x2, beside four genotypes. `group` is the logarithm of x2."""
    first, second = rng.lognormal(size=(2, n))
    return numbered(rng.binomial(2, 0.3, (n, 6))).assign(x1=first, x2=second, group=np.log(second))


def few_treated(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Clinics of 20. Treatments x1 to x3 go to four clinics each; `group` marks x2's clinics and four others."""
    clinic = rng.permutation(n // 20)[np.arange(n) // 20]
    treated = {f"x{k + 1}": (clinic // 4 == k).astype(int) for k in range(3)}
    return numbered(rng.binomial(2, 0.3, (n, 6))).assign(**treated, group=np.isin(clinic // 4, [1, 3]).astype(int))


def long_tails(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Six exposures whose scale grows with the normal `group`, so that a few subjects carry most of the weight."""
    group = rng.standard_normal(n)
    return numbered(rng.standard_normal((n, 6)) * np.exp(0.75 * group)[:, None]).assign(group=group)


def uneven_chances(predictors: pd.DataFrame, hidden: pd.DataFrame) -> np.ndarray:
    """Chances from 1 down to 1 in 50, the lowest for carriers of x2 with low outcomes."""
    return np.clip(np.exp(hidden.mean(axis=1) - predictors["x2"] - 1), 0.02, 1).to_numpy()


def spreads(*factors: float) -> dict[str, pd.DataFrame]:
    """A design's options by which a unit of `group` multiplies each outcome's spread. No analysis sees `group`."""
    return {"covariate_effects": 0 * by_group(*factors), "spread": by_group(*factors)}


def ten_exposed(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """For patients with two rows: a normal x1, an exposure x2 that ten have, and an exponential x3."""
    patients = [rng.standard_normal(n // 2), rng.permutation(n // 2) < 10, rng.exponential(size=n // 2)]
    return numbered(np.repeat(np.column_stack(patients), 2, axis=0)).eval("group = x2")


def eight_wards(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Treatments x1 and x2 in a factorial among eight wards, and a normal x3 of each patient."""
    arm = rng.permutation(8)[np.arange(n) * 8 // n]
    return numbered(np.column_stack([arm % 2, arm // 2 % 2, rng.standard_normal(n)]))


def skewed_doses(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Gamma doses of shape 4, whose kurtosis of 4.5 is just where tails count as long."""
    return numbered(rng.gamma(4, 0.5, (n, 3))).eval("group = x2")


def three(description: str, n: int, m: int, effect: float, **options: object) -> smrt.Design:
    """A design with three predictors, of which x1 has that `effect` on the first two of `m` outcomes."""
    return entry(description, n, effect_table(3, m, ([1], [1, 2], effect)), **options)


HARD = {
    "panel": entry(
        "56 samples of 50 patients, 60 markers", 56,
        effect_table(3, 60, ([1], range(1, 6), 1.1), ([2], range(6, 11), 2.0), ([3], range(11, 16), 2.3)),
        kinds="continuous", correlation=0.3, cluster_sizes=REPEATS, within_correlation=0.6, draw_predictors=panel),
    "one treated": sampled(
        "one or two of 25 clinics treated", 500, 0.45, cluster_sizes=20, within_correlation=0.2,
        draw_predictors=one_treated),
    "log-normal": sampled(
        "a log-normal exposure, growing spread", 200, 0.25, 6, draw_predictors=log_normal,
        **spreads(1, 1, 1.6, 1.6, 1.6, 1.6)),
    "rare in pairs": sampled(
        "rare alleles and cases in pairs", 600, 1.7, kinds="binary", prevalence=0.05, frequency=0.02,
        cluster_sizes=2, within_correlation=0.5, predictor_correlation=0.7),
    "few treated": sampled(
        "4 of 30 clinics treated, some noisier", 600, 1.5, cluster_sizes=20, within_correlation=0.2,
        draw_predictors=few_treated, **spreads(1, 1, 2.5, 2.5)),
    "rare in a herd": sampled(
        "rare alleles and cases in a herd", 600, 1.0, kinds="binary", prevalence=0.06, frequency=[0.3] * 2 + [0.03] * 4,
        kinship=herd_kinship, within_correlation=0.8, predictor_correlation=1),
    "long tails": sampled(
        "long-tailed exposures, growing spread", 150, 0.4, draw_predictors=long_tails,
        **spreads(1, 1, 1.6, 1.6)),
    "extreme weights": sampled("weights from 1 to 50", 1000, 0.9, selection=uneven_chances),
    "skewed scores": three(
        "10 censored times in 40 patients", 80, 10, 0.6, kinds="survival", link="cloglog", censoring=0.5,
        cluster_sizes=2, within_correlation=0.5, draw_predictors=ten_exposed),
    "eight wards": three(
        "8 wards, 20 graded outcomes", 120, 20, 2.8, cluster_sizes=15, within_correlation=0.1,
        draw_predictors=eight_wards),
    "noisy few": three(
        "10 of 40 patients with 3 times the spread", 80, 10, 1.0, kinds="continuous", cluster_sizes=2,
        within_correlation=0.5, draw_predictors=ten_exposed, **spreads(1, 1, *[3] * 8)),
    "skewed doses": three(
        "a skewed dose, growing spread", 100, 6, 0.6, kinds="continuous", draw_predictors=skewed_doses,
        **spreads(1, 1, 1.6, 1.6, 1.6, 1.6)),
}


def patient_level(rng: np.random.Generator, n: int, sizes: list[int], exposed: int) -> pd.DataFrame:
    """For clusters of these `sizes`: a uniform x1, an x2 that so many are `exposed` to, and a chi-squared x3."""
    cluster = cluster_labels(sizes, n)
    count = cluster.max() + 1
    columns = [rng.uniform(-1.7, 1.7, count), rng.permutation(count) < exposed, rng.chisquare(4, count) / 3]
    return numbered(np.column_stack(columns)[cluster]).eval("group = x2")


def clustered(
    description: str, n: int, m: int, effect: float, sizes: list[int], exposed: int, **options: object
) -> smrt.Design:
    """`three` with `patient_level` predictors."""
    draw = partial(patient_level, sizes=sizes, exposed=exposed)
    return three(description, n, m, effect, cluster_sizes=sizes, draw_predictors=draw, **options)


def uniform_doses(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Doses with no tail at all. `group` is the distance of x2 from its centre."""
    return numbered(rng.uniform(-1.7, 1.7, (n, 3))).eval("group = abs(x2)")


AFTERWARDS = {
    "few noisy markers": clustered(
        "9 of 36 patients noisier on 4 markers of 20", 72, 20, 1.3, [2], 9, kinds="continuous",
        within_correlation=0.5, **spreads(*[1] * 16, *[3] * 4)),
    "three markers": clustered(
        "8 of 30 patients noisier, 3 markers", 60, 3, 1.1, [2], 8, kinds="continuous", within_correlation=0.4,
        **spreads(1, 1, 2.5)),
    "quiet minority": clustered(
        "12 of 45 patients quieter, 15 correlated markers", 90, 15, 0.8, [1, 2, 3], 12, kinds="continuous",
        correlation=0.8, within_correlation=0.6, **spreads(1, 1, *[0.3] * 13)),
    "twins": clustered(
        "35 pairs of twins, 12 titres with limits", 70, 12, 1.2, [2], 12, kinds="limited", within_correlation=0.7),
    "schools": clustered(
        "18 unequal schools, 10 diagnoses", 450, 10, 0.8, [5, 20, 50], 6, kinds="binary", prevalence=0.2,
        within_correlation=0.1),
    "both ends": three(
        "60 subjects, spread growing at both ends of a dose", 60, 10, 0.9, kinds="continuous",
        draw_predictors=uniform_doses, **spreads(1, 1, *[2] * 8)),
    "survey strata": sampled(
        "a survey with 15 strata of two units", 1800, 0.5, cluster_sizes=60, within_correlation=0.05,
        predictor_correlation=[0, 1, 1, 0.5, 0, 0], units_per_stratum=2, selection=keen_carriers),
}


def rejections(design: smrt.Design, index: int) -> np.ndarray:
    """One data set's findings by the default and by the plain test, (2, p, M)."""
    sample = smrt.simulate(design, rng=[SEED, index])
    with warnings.catch_warnings(action="ignore", category=smrt.SMRTWarning):
        fit = smrt.fit(sample.data, sample.outcomes, sample.predictors, link=design.link, **sample.options)
        default = smrt.permute(fit, n_resamples=N_RESAMPLES, rng=index, n_jobs=1, progress=False)
    if fit.dependence.exchangeable:  # the Wald statistic with no guard
        sparse, unpenalized, _ = observed_statistics(fit, None)
        plain = replace(default, sparse=sparse, unpenalized=unpenalized)
    else:  # the robust t test, against normal multipliers
        null = strengthened_null(fit.dataset, list(fit.marginals.values()), fit.estimates)
        plain = multiplier_reference(fit.estimates, N_RESAMPLES, index, null=null)
    return np.array([smrt.stepdown(reference).reject for reference in (default, plain)])


def scores(design: smrt.Design, found: np.ndarray) -> Iterator[dict]:
    """Each measure with its Monte Carlo error, from the `rejections` of all data sets."""
    real = design.effects.to_numpy() != 0
    for method, reject in zip(("default", "plain"), found.swapaxes(0, 1), strict=True):
        errs = (reject & ~real).any(axis=2)
        measures = {"error_rate": errs.mean(axis=1), "highest": errs[:, errs.mean(axis=0).argmax()]}
        for measure, values in (measures | {"power": reject[:, real].mean(axis=1)}).items():
            error = values.std(ddof=1) / np.sqrt(len(values))
            yield dict(method=method, measure=measure, value=values.mean(), mc_error=error, n_datasets=len(values))


def summaries(n_datasets: int | None = None) -> dict[str, pd.DataFrame]:
    """The table, from at most `n_datasets` data sets of each design."""
    rows, count = [], min(N_DATASETS, n_datasets or N_DATASETS)
    for name, design in (HARD | AFTERWARDS).items():
        found = np.array(Parallel()(delayed(rejections)(design, index) for index in range(count)))
        labels = dict(name=name, label=design.description, afterwards=name in AFTERWARDS)
        rows += [labels | row for row in scores(design, found)]
    return {"unseen": pd.DataFrame(rows)}
