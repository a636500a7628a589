"""Run the simulation study behind nbs/evidence, and rewrite its stored summaries.

    python scripts/study.py                    # everything; after an interruption the main runs resume
    python scripts/study.py --only mixed pooling    # some parts; the others' tables stay
    python scripts/study.py --datasets 20 --summaries output/trial    # a rehearsal that leaves nbs/ alone

The runs share a seed, so data set i of a design is the same in each, and comparisons are paired. The exception is
"pooled", which has its own so that it is a second, independent look at designs C and X.
"""

import argparse
import hashlib
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd
from joblib import parallel_config

import smrt_nb as smrt
import study_comparisons
import study_counts
import study_mixed
import study_pooling
import study_scan
import study_tables
import study_unseen
from smrt_nb.simulation.catalogue import CATALOGUE, effect_table

ROOT = Path(__file__).resolve().parent.parent
SEED, SECOND_SEED = 2016, 2018
COMPUTING = ("common", "data", "estimation", "dependence", "pooling", "inference", "results", "simulation")
OTHER_PARTS = study_counts, study_mixed, study_unseen, study_pooling, study_comparisons, study_scan
PAPER = [smrt.make_design("P", n=n) for n in (150, 250, 500)]
OTHERS = [smrt.make_design(name) for name in "LSDCARX"]

# Five more designs, each aimed at a weakness that the eight of the catalogue do not expose.
P, C = PAPER[1], smrt.make_design("C")
FEW = [
    replace(P, name=f"P{m}", effects=P.effects.iloc[:, :m], description=f"the paper's, with {outcomes}")
    for m, outcomes in ((1, "one outcome"), (2, "two outcomes"))
]
FULL = replace(
    P, name="F", n=400, frequency=0.3, effects=effect_table(10, 3, (range(1, 9), range(1, 4), 0.6)),
    description="few null effects",
)
NULL = replace(C, name="N", effects=0 * C.effects, description="correlated outcomes, no effects")
GAPS = replace(C, name="G", missing=0.3, description="correlated outcomes with gaps")
VARIATIONS = [*FEW, FULL, NULL, GAPS]
SAMPLED = [smrt.make_design(name) for name in CATALOGUE if len(name) > 1]  # clusters, kinship, strata and the like
PERMUTED = [smrt.make_design(name) for name in ("strata", "unequal spread", "delayed entry")]


def rivals(base: smrt.Method) -> list[smrt.Method]:
    """The paper's four procedures over both families, and k = 2, 3, 4. All share one set of permutations."""
    four = {
        "SMRT": {},
        "MRT": {"statistic": "unpenalized"},
        "Sup": {"method": "sup"},
        "Bonferroni": {"method": "bonferroni", "statistic": "unpenalized"},
    }
    return [
        *(replace(base, name=name, **change) for name, change in four.items()),
        *(replace(base, name=f"{name}, all", scope="all", **change) for name, change in four.items()),
        *(replace(base, name=f"k={k}", min_outcomes=k) for k in (2, 3, 4)),
    ]


def extensions(base: smrt.Method, for_fdp: int = 999) -> list[smrt.Method]:
    """The test without its guard, and the generalised error rates. The FDP is slow among many real effects."""
    return [
        replace(base, name="unguarded", statistic="sparse"),
        replace(base, name="u=2", false_rejections=2),
        *(replace(base, name=f"u={u}, all", false_rejections=u, scope="all") for u in (2, 5)),
        *(replace(base, name=f"fdp={fdp}, all", fdp=fdp, scope="all", n_permutations=for_fdp) for fdp in (0.1, 0.25)),
    ]


# Whatever must refit every permutation gets fewer of them.
BASE, SHORT = smrt.Method(n_permutations=999), smrt.Method(n_permutations=99)
PUBLISHED = replace(SHORT, coupling="independent", scale="observed", tuning="refit", statistic="sparse")
PERTURBED = smrt.Method(n_permutations=0, n_perturbations=500)
INTERVALS = [
    *(replace(PERTURBED, name=interval, interval=interval) for interval in ("quantile", "normal", "asymptotic")),
    *(replace(PERTURBED, name=name, reference="perturbation", statistic=name) for name in ("sparse", "unpenalized")),
]
# Departures from the paper are measured one at a time, with every permutation refitted and the plain Wald statistic.
PLAIN = replace(SHORT, refit="all", variance="model")
LASSO = replace(PLAIN, penalty="lasso")
TUNED = [PLAIN, replace(PLAIN, name="refit", tuning="refit"), replace(PLAIN, name="MRT", statistic="unpenalized")]
POOLED = [
    replace(PLAIN, name=f"{name}, all{mark}", false_rejections=u, scope="all", statistic=statistic)
    for mark, statistic in (("", "guarded"), (", unguarded", "sparse"))
    for name, u in (("SMRT", 1), ("u=2", 2), ("u=5", 5))
]

REFITS = [replace(SHORT, name=refit, refit=refit) for refit in ("auto", "all")]
WALD = replace(BASE, name="Wald", variance="model")
AS_RUN = [replace(BASE, n_perturbations=200), replace(SHORT, name="ignored", variance="model", ignore_design=True)]

# name: (designs, methods, data sets from each design)
RUNS = {
    "defaults": (OTHERS, rivals(BASE) + extensions(BASE), 500),
    "defaults P": (PAPER, [*rivals(BASE), *extensions(BASE, for_fdp=199), WALD], 500),
    "variations": (VARIATIONS, [BASE, replace(BASE, name="SMRT, all", scope="all")], 500),
    "refits": ([*PAPER, *OTHERS, *VARIATIONS, *PERMUTED], REFITS, 60),
    "plain": ([smrt.make_design(name) for name in "LSC"], [PLAIN, *extensions(PLAIN)[:1]], 500),
    "plain P": (PAPER[2:], [PLAIN], 500),
    "few": (FEW, TUNED, 1000),
    "few F": ([FULL], TUNED, 2000),
    "gaps": ([GAPS], [PLAIN, *extensions(PLAIN, for_fdp=99)], 1000),
    "independent": ([C], [replace(PLAIN, coupling="independent")], 500),
    "observed": ([smrt.make_design("S")], [replace(PLAIN, scale="observed")], 500),
    "separate P": (PAPER[2:], [LASSO], 500),
    "intervals P": (PAPER, INTERVALS, 1000),
    "published P": (PAPER, rivals(PUBLISHED), 1000),
    "lasso P": (PAPER[2:], [replace(PUBLISHED, penalty="lasso")], 1000),
    "lasso fits P": (PAPER, [replace(LASSO, n_permutations=0)], 1000),
    "pooled": ([NULL, C, smrt.make_design("X")], [PLAIN, *POOLED], 2000),
    "designs": (SAMPLED, AS_RUN, 400),
    "published": (OTHERS, [PUBLISHED, replace(PUBLISHED, name="SMRT, all", scope="all")], 300),
}


def source_digest() -> str:
    """Names the checkpoint folder, so that results of an earlier state of the code are never resumed."""
    package = Path(smrt.__file__).parent
    files = [path for path in package.glob("*/*.py") if path.parent.name in COMPUTING]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()[:10]


def write(tables: dict[str, pd.DataFrame], folder: Path) -> None:
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.4g", lineterminator="\n")
        print(f"wrote {name}.csv, {len(table):,} rows", flush=True)


def main_runs(n_datasets: int | None, checkpoints: Path, n_jobs: int) -> dict[str, pd.DataFrame]:
    """The tables from `RUNS`, with at most `n_datasets` data sets of each design."""
    studies = {}
    for name, (designs, methods, planned) in RUNS.items():
        count = min(planned, n_datasets or planned)
        print(f"{name}: {count:,} synthetic data sets from each of {len(designs)} designs", flush=True)
        folder, seed = checkpoints / name.replace(" ", "_"), SECOND_SEED if name == "pooled" else SEED
        study = smrt.run_study(designs, methods, n_datasets=count, rng=seed, checkpoint=folder, n_jobs=n_jobs)
        studies[name] = study
    return study_tables.summaries(studies)


def main() -> None:
    parts = {part.__name__.removeprefix("study_"): part.summaries for part in OTHER_PARTS}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--datasets", type=int, help="at most this many data sets from each design")
    parser.add_argument("--jobs", type=int, default=-1, help="workers (default: all cores)")
    parser.add_argument("--checkpoints", type=Path, default=ROOT / "output" / f"study-{source_digest()}")
    parser.add_argument("--summaries", type=Path, default=ROOT / "nbs" / "evidence" / "summaries")
    parser.add_argument("--only", nargs="+", choices=["main", *parts], help="run these parts (default: all)")
    args = parser.parse_args()
    parts = {"main": partial(main_runs, checkpoints=args.checkpoints, n_jobs=args.jobs)} | parts

    args.summaries.mkdir(parents=True, exist_ok=True)
    with parallel_config(n_jobs=args.jobs):
        for name in args.only or parts:
            write(parts[name](args.datasets), args.summaries)


if __name__ == "__main__":
    main()
