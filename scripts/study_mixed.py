"""The mixed model beside the unweighted analysis of the same data sets, which is told of one source of dependence only.

The method was developed with `KNOWN` in view. `AFTERWARDS` were written once it was fixed, and tuned nothing.
One more design draws synthetic traits on real genotypes, and needs their PLINK 1 files:

    python scripts/study_mixed.py --genotypes PREFIX
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed
from scipy import special

import smrt_nb as smrt
from smrt_nb.data.dataset import Dataset, prepare
from smrt_nb.data.sampling import Sampling
from smrt_nb.dependence.components import sources_of
from smrt_nb.dependence.joint import fit_dataset
from smrt_nb.dependence.models import strengthened_null
from smrt_nb.inference.multiplier import multiplier_reference
from smrt_nb.simulation.catalogue import effect_table, herd_kinship, numbered, sampled
from smrt_nb.simulation.generation import Simulated

SEED, N_DATASETS, N_MICE, N_RESAMPLES = 2016, 1500, 400, 199
STORED = Path(__file__).resolve().parent.parent / "nbs" / "evidence" / "summaries" / "mixed.csv"
GENOTYPE_EFFECT = 0.235  # Per standard deviation. A pilot set it so that the unweighted analysis finds about 40%
VISITS = {"cluster_sizes": range(1, 7), "within_correlation": 0.5}


def on_plates(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """For 24 plates: x1 and x2 belong to the row, x3 and x4 to the plate, and x5 and x6 partly to each."""
    own, plate = rng.standard_normal((n, 6)), rng.standard_normal((24, 6))[np.arange(n) % 24]
    share = np.array([0, 0, 1, 1, 0.3, 0.3])
    return numbered(np.sqrt(share) * plate + np.sqrt(1 - share) * own)


def related_visits(n: int) -> np.ndarray:
    """The kinship of rows that are three visits each of the animals of a herd."""
    return np.kron(herd_kinship(n // 3), np.ones((3, 3)))


KNOWN = {
    "sibships": smrt.make_design("sibships"),
    "visits": sampled("one to six visits, predictors vary", 420, 0.55, predictor_correlation=0.7, **VISITS),
    "plates": sampled(
        "visits crossed with 24 plates", 420, 0.3, other_clusters={"plate": (range(24), 0.2)},
        draw_predictors=on_plates, **VISITS),
    "censored": replace(smrt.make_design("censored in clusters"), description="six kinds, censored, in families"),
    "rare": smrt.make_design("rare in clusters"),
    "related visits": sampled(
        "three visits of related animals", 240, 1.2, kinship=related_visits, within_correlation=0.4,
        predictor_correlation=1, other_clusters={"animal": (np.arange(240) // 3, 0.2)}),
}


def latent(x: pd.DataFrame, normals: np.ndarray, effect: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Outcomes with logistic errors made from standard `normals`, and the truth: x1 affects the first two."""
    truth = effect_table(x.shape[1], normals.shape[1], ([1], [1, 2], effect))
    return x @ truth + special.logit(special.ndtr(normals)), truth


def drifting(rng: np.random.Generator) -> Simulated:
    """Sixty patients follow random walks over five visits, on 12 plates. x2 is time, x3 the arm, x4 their product."""
    (patient, time), plate = np.divmod(np.arange(300), 5), rng.permutation(300) % 12
    x = numbered(np.column_stack([rng.standard_normal(300), time, patient % 2, patient % 2 * time]))
    walks = rng.standard_normal((60, 5, 4)).cumsum(axis=1).reshape(300, 4) / np.sqrt(1 + time)[:, None]
    y, truth = latent(x, np.sqrt(0.8) * walks + np.sqrt(0.2) * rng.standard_normal((12, 4))[plate], 0.3)
    data = x.join(y).assign(cluster=patient, plate=plate)
    return Simulated(data, list(y), list(x), [], truth, {"cluster": ["cluster", "plate"]})


def wild_plates(rng: np.random.Generator) -> Simulated:
    """Six markers on eight plates, whose shifts follow t on 3 df. x2 is a kit used on three, x3 their age."""
    patient, plate = np.arange(120) // 2, rng.permutation(120) % 8
    x = numbered(np.column_stack([rng.standard_normal(120), plate < 3, rng.exponential(size=8)[plate]]))
    own = rng.standard_normal((60, 6))[patient] + rng.standard_normal((120, 6))
    y, truth = latent(x, own / np.sqrt(2), 0.7)
    data = x.join(y + 0.7 * rng.standard_t(3, (8, 6))[plate]).assign(cluster=patient, plate=plate)
    return Simulated(data, list(y), list(x), [], truth, {"cluster": ["cluster", "plate"]})


def uneven_herd(rng: np.random.Generator) -> Simulated:
    """Rare events in a herd. x2 marks two sires' offspring, who are followed for longer, and x3 is a rare allele."""
    kinship = herd_kinship(320)
    genes = np.linalg.cholesky(kinship) @ rng.standard_normal((320, 6))
    x = numbered(np.column_stack([genes[:, 4], np.arange(320) < 80, genes[:, 5] > np.quantile(genes[:, 5], 0.96)]))
    y, truth = latent(x, np.sqrt(0.8) * genes[:, :4] + np.sqrt(0.2) * rng.standard_normal((320, 4)), -0.8)
    data, outcomes = x.assign(y1=y.y1 > -2.5, y3=y.y3 > -2.5), ["y1", "y2", "y3", "y4"]
    for m in (1, 3):
        end, name = rng.normal(-2.5 + 2 * x.x2), outcomes[m]
        data[name], data[f"{name}_event"] = np.exp(np.minimum(y[name], end)), y[name] <= end
        outcomes[m] = smrt.Survival(name, event=f"{name}_event", link="logit")
    return Simulated(data, outcomes, list(x), [], truth, {"kinship": pd.DataFrame(kinship)})


AFTERWARDS = {
    "drifting": ("random walks crossed with 12 plates", drifting),
    "wild plates": ("8 plates with long-tailed shifts", wild_plates),
    "uneven herd": ("rare events and unequal follow-up in a herd", uneven_herd),
}
DESIGNS = {name: (each.description, partial(smrt.simulate, each)) for name, each in KNOWN.items()} | AFTERWARDS


def findings(mixed: Dataset, unweighted: Dataset, truth: np.ndarray, index: int) -> np.ndarray:
    """By each analysis, which pairs were found and which intervals cover the truth: (2, 2, p, M)."""
    with warnings.catch_warnings(action="ignore", category=smrt.SMRTWarning):
        fits = fit_dataset(mixed, penalty="none", mixed=True), fit_dataset(unweighted, penalty="none")
        released = strengthened_null(unweighted, list(fits[1].marginals.values()), fits[1].estimates)
        references = [
            smrt.permute(fits[0], n_resamples=N_RESAMPLES, rng=index, n_jobs=1, progress=False),
            multiplier_reference(fits[1].estimates, N_RESAMPLES, index, null=released),
        ]
    covered = [~(special.stdtr(fit.df, -abs(fit.unpenalized - truth) / fit.se) < 0.025) for fit in fits]
    return np.array([[smrt.stepdown(each).reject for each in references], covered])


def simulated(name: str, index: int) -> np.ndarray:
    """The `findings` in one data set from the design of that `name`."""
    sample = DESIGNS[name][1](rng=np.random.default_rng([SEED, index]))
    read = partial(prepare, sample.data, sample.outcomes, sample.predictors)
    first = {"kinship": sample.options["kinship"]} if "kinship" in sample.options else {"cluster": "cluster"}
    with warnings.catch_warnings(action="ignore", category=smrt.SMRTWarning):
        dataset, several = read(**sample.options), isinstance(sample.options.get("cluster"), list)
        return findings(dataset, read(**first) if several else dataset, sample.truth.to_numpy(), index)


@cache
def split_genome(prefix: str) -> tuple:
    """Standardised variants of the odd chromosomes, their kinship and its decomposition, and the even's common ones."""
    genotypes = smrt.read_genotypes(prefix)
    odd = pd.read_csv(f"{prefix}.bim", sep=r"\s+", header=None)[0].to_numpy() % 2 == 1
    scaled = ((genotypes - genotypes.mean()) / genotypes.std(ddof=0)).to_numpy()
    background = scaled[:, odd] / np.sqrt(odd.sum())
    kinship = background @ background.T
    return background, kinship, sources_of({}, kinship), scaled[:, ~odd & (genotypes.mean() > 0.2).to_numpy()]


def on_genotypes(prefix: str, index: int) -> np.ndarray:
    """The `findings` for six variants of the even chromosomes, and four traits of heritability 0.5 from the odd."""
    (background, kinship, sources, tested), rng = split_genome(prefix), np.random.default_rng([SEED, index])
    truth, chosen = effect_table(6, 4, ([1], [1, 2], GENOTYPE_EFFECT)), rng.permutation(tested.shape[1])
    x = tested[:, chosen[:1]]
    for column in tested.T[chosen]:  # variants in tight linkage cannot be told apart by any method
        if x.shape[1] < 6 and np.abs(column @ x).max() < 0.4 * len(x):
            x = np.column_stack([x, column])
    normals = background @ rng.standard_normal((background.shape[1], 4)) + rng.standard_normal((len(x), 4))
    traits = x @ truth.to_numpy() + special.logit(special.ndtr(normals / np.sqrt(2)))
    data = numbered(x).join(pd.DataFrame(traits, columns=truth.columns))
    dataset = prepare(data, list(truth.columns), list(truth.index))
    dataset = replace(dataset, sampling=Sampling(kinship=kinship, columns={"kinship": "matrix"}))
    with mock.patch("smrt_nb.dependence.mixed.sources_for", return_value=sources):  # decomposed once, for all data sets
        return findings(dataset, dataset, truth.to_numpy(), index)


def scores(found: np.ndarray) -> Iterator[dict]:
    """Each measure with its Monte Carlo error, from the `findings` of all data sets."""
    real = effect_table(*found.shape[-2:], ([1], [1, 2], 1)).to_numpy() != 0  # the same in every design
    for method, (reject, covered) in zip(("mixed", "unweighted"), found.transpose(2, 1, 0, 3, 4), strict=True):
        errs = (reject & ~real).any(axis=2)
        measures = {"error_rate": errs.mean(axis=1), "highest": errs[:, errs.mean(axis=0).argmax()]}
        measures |= {"power": reject[:, real].mean(axis=1), "coverage": covered[:, real].mean(axis=1)}
        for measure, values in measures.items():
            error = values.std(ddof=1) / np.sqrt(len(values))
            yield dict(method=method, measure=measure, value=values.mean(), mc_error=error, n_datasets=len(values))


def batch(name: str, indices: range, genotypes: str | None) -> list[np.ndarray]:
    """The `findings` of some data sets from one design."""
    one = partial(on_genotypes, genotypes) if genotypes else partial(simulated, name)
    return [one(index) for index in indices]


def design_rows(name: str, count: int, genotypes: str | None = None, run: Callable = batch) -> list[dict]:
    """The rows of the table for one design."""
    parts = Parallel()(delayed(run)(name, range(k, min(k + 20, count)), genotypes) for k in range(0, count, 20))
    label = "real genotypes of 1,814 mice" if genotypes else DESIGNS[name][0]
    rows = [dict(name=name, label=label, afterwards=name in AFTERWARDS) | row for row in scores(np.concatenate(parts))]
    return [row for row in rows if (name, row["measure"]) != ("wild plates", "coverage")]  # its true effect is unknown


def summaries(n_datasets: int | None = None) -> dict[str, pd.DataFrame]:
    """The table, from at most `n_datasets` data sets of each design. The rows for real genotypes stay as stored."""
    rows = [row for name in DESIGNS for row in design_rows(name, min(N_DATASETS, n_datasets or N_DATASETS))]
    return {"mixed": pd.concat([pd.read_csv(STORED).query("name == 'mice'"), pd.DataFrame(rows)])}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--genotypes", required=True, help="the prefix of the mice's .bed, .bim and .fam files")
    parser.add_argument("--checkpoints", help="a folder from which an interrupted run resumes")
    args = parser.parse_args()
    resuming = Memory(args.checkpoints, verbose=0).cache(batch)
    mice = pd.DataFrame(design_rows("mice", N_MICE, args.genotypes, resuming))
    pd.concat([mice, pd.read_csv(STORED).query("name != 'mice'")]).to_csv(STORED, index=False, float_format="%.4g")
