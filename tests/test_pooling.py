"""Multiple imputation and the combining of cohorts: against R, and against what must not change them.

R's values are stored in tests/reference with the script that gave them. All other data are synthetic.
"""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit

import smrt_nb as smrt
from smrt_nb.data.dataset import assemble, prepare
from smrt_nb.pooling.imputation import impute

pytestmark = pytest.mark.filterwarnings("ignore::smrt_nb.SMRTWarning")
HERE = Path(__file__).parent
QUICK = {"n_permutations": 99, "n_perturbations": 0, "rng": 0, "n_jobs": 1, "progress": False}
IMPUTE = QUICK | {"missing": "impute", "n_imputations": 3}
FROM_R = pd.read_csv(HERE / "reference/pooling.csv").sort_values(["predictor", "outcome"], ignore_index=True)
TABLES = [table for _, table in pd.read_csv(HERE / "reference/pooling_tables.csv").groupby(".imp")]
LIVER = {"outcomes": ["hepato", "spiders"], "predictors": ["chol", "copper"], "covariates": "age", "variance": "model"}


def assert_agree(table, **columns):
    for ours, theirs in columns.items():
        np.testing.assert_allclose(table[ours], FROM_R[theirs], rtol=1e-6, atol=1e-12, err_msg=ours)


def test_pooled_imputations_match_mice():
    tidy = smrt.analyze(TABLES, **LIVER, **QUICK).tidy()
    assert_agree(tidy, unpenalized="estimate", std_error="std_error", df="df", p_value="p_value")
    assert_agree(tidy, unpenalized_low="low", missing_information="fmi")


def test_combined_cohorts_match_metafor():
    pooled = smrt.combine([smrt.analyze(TABLES[0].iloc[k : k + 110], **LIVER, **QUICK) for k in (0, 110, 220)], rng=0)
    assert_agree(pooled.tidy(), unpenalized="meta_estimate", std_error="meta_se", unpenalized_low="meta_low")
    assert_agree(pooled.heterogeneity(), Q="Q", p_value="Q_p", I2="I2")


def study(n=200, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"arm": rng.binomial(1, 0.5, n), "age": rng.normal(50, 9, n), "patient": np.arange(n) // 4})
    data["diet"], data["call"] = rng.choice(["fish", "meat", "plants"], n), rng.choice(["AA", "AG", "GG", "GG"], n)
    data["lab"], data["weight"] = rng.choice(["east", "west"], n), rng.uniform(1, 3, n)
    errors = rng.multivariate_normal(np.zeros(6), 0.4 * np.eye(6) + 0.6, n)
    data["score"], data["ill"] = data["arm"] + errors[:, 0], np.where(errors[:, 1] + data["arm"] > 0.5, "yes", "no")
    data["grade"] = pd.cut(errors[:, 2], [-9, -0.5, 0.5, 9], labels=["mild", "moderate", "severe"])
    data["titre"], time, end = np.exp(errors[:, 3]).clip(0.5), np.exp(errors[:, 4]), rng.uniform(0.5, 4, n)
    data["time"], data["died"] = np.minimum(time, end), 1.0 * (time < end)
    data["after"] = errors[:, 5] - rng.uniform(0, 1, n)
    return data.assign(before=data["after"] + 1)


KINDS = ["score", "ill", "grade", smrt.Limited("titre", lower=0.5), smrt.Survival("time", event="died")]
KINDS += [smrt.Interval("after", "before")]


def with_gaps(data, *groups, share=0.2):
    rng, data = np.random.default_rng(1).spawn(1)[0], data.copy()  # a stream that no `study` shares
    for names in groups:
        data.loc[rng.random(len(data)) < share, names.split()] = np.nan
    return data


def completed(data, *columns, **design):
    dataset = prepare(data, *columns, missing="impute", **design)
    return dataset, next(impute(dataset, 1, 0))


def test_every_kind_is_filled_and_no_observation_changes():
    data = with_gaps(study(), "score", "ill", "grade", "titre", "time died", "after before", "age", "diet", "call")
    dataset, filled = completed(data, KINDS, ["arm", "call", "diet", "arm:age"], "bs(age, df=3)", strata="lab")
    for before, after in zip(dataset.source.records, filled.records, strict=True):
        seen = before.observed
        assert after.observed.all() and not seen.all()
        assert (after.left[seen] == before.left[seen]).all() and (after.right[seen] == before.right[seen]).all()
    for name in ["age", "diet", "call"]:
        before, after = dataset.source.read[name][0].values, filled.read[name][0].values
        assert (after == before)[seen := ~np.isnan(before)].all() and np.isin(after, before[seen]).all()
        assert len(set(after[~seen])) > 2
    assert [one.n_cells for one in assemble(filled).responses] == [one.n_cells for one in dataset.responses]


def test_a_value_beyond_a_limit_is_no_gap():
    data, outcomes = study(), ["score", smrt.Limited("titre", lower=0.5)]
    asked, plain = smrt.analyze(data, outcomes, "arm", **IMPUTE), smrt.analyze(data, outcomes, "arm", **QUICK)
    assert (data["titre"] == 0.5).any() and asked.n_imputations == 0 and asked.tidy().equals(plain.tidy())


def test_a_patients_covariate_keeps_one_value_over_visits():
    data = study().assign(age=lambda rows: rows.groupby("patient")["age"].transform("first"))
    gappy = with_gaps(data, "age", "score").assign(age=lambda rows: rows["age"].mask(rows["patient"] < 10))
    ages = pd.Series(completed(gappy, "score", "arm", "age", cluster="patient")[1].read["age"][0].values)
    known = gappy.groupby("patient")["age"].transform("count") > 0
    assert (ages.groupby(data["patient"]).nunique() == 1).all() and (ages == data["age"])[known].all()


def test_other_visits_inform_a_missed_one():
    data = study(400).assign(score=lambda rows: rows["score"] + 3 * np.sin(rows["patient"]))
    gappy = with_gaps(data, "score")
    drawn, gaps = completed(gappy, "score", "arm", cluster="patient")[1].records[0].left, gappy["score"].isna()
    assert np.corrcoef(drawn[gaps], data["score"][gaps])[0, 1] > 0.6


def test_imputation_ignores_workers_the_order_of_rows_and_the_kind_of_frame():
    data = with_gaps(study().drop(columns="grade"), "score", "titre", "age")

    def run(rows, **options):
        question = ["score", "titre"], "arm", "age + I(age**2)"
        return smrt.analyze(rows, *question, cluster="patient", weights="weight", **IMPUTE | options).tidy()

    first = run(data)
    assert first.equals(run(data, n_jobs=2)) and not first.equals(run(data, rng=1))
    for other in (data.sample(frac=1, random_state=0), pl.DataFrame(data.to_dict("list"))):
        pd.testing.assert_frame_equal(first, run(other), rtol=1e-5)


@cache
def imputed():
    data = with_gaps(study(), "score", "ill", "diet")
    return smrt.analyze(data, ["score", "ill"], ["arm", "diet"], **IMPUTE | {"n_perturbations": 20})


def test_comparisons_are_pooled_over_the_completed_tables():
    each = [smrt.Result(**vars(imputed()) | {"fit": fit, "imputations": ()}) for fit in imputed().imputations]
    each, pooled = [one.compare("arm").iloc[1] for one in each], imputed().compare("arm").iloc[1]
    assert pooled["difference"] == pytest.approx(np.mean([row["difference"] for row in each]))
    widths = [row["difference_high"] - row["difference_low"] for row in [pooled, *each]]
    assert widths[0] > max(widths[1:])


def test_the_summary_states_the_assumption_and_warns_when_it_fails():
    data = study(600)
    leaves = np.random.default_rng(0).random(600) < expit(-3 * data["score"])

    def said(rows, **options):
        return " ".join(str(smrt.analyze(rows, ["score", "titre"], "arm", **QUICK | options)).split())

    informative, harmless = data.assign(titre=data["titre"].mask(leaves)), said(with_gaps(data, "titre"))
    assert "gaps depend on no outcome" in harmless and "Warning" not in harmless
    with pytest.warns(smrt.SMRTWarning, match="Whether 'titre' is missing depends on the outcome 'score'"):
        assert "whether 'titre' is missing depends on the outcome 'score'" in said(informative)
    assert "Warning" not in (text := said(informative, **IMPUTE)) and "missing at random" in text


RELATED = pd.DataFrame(np.kron(np.eye(50), 0.5 + 0.5 * np.eye(4)))


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ("score", {"kinship": RELATED}, "cannot be combined with `kinship`"),
        ("score", {"reference": "perturbation", "n_perturbations": 20}, "cannot be combined with imputation"),
        ("score", {"coupling": "independent"}, "cannot be combined with imputation"),
        ("score", {"n_imputations": 1}, "n_imputations"),
        (smrt.Survival("time", event="died", entry="start"), {}, "delayed entry"),
    ],
)
def test_what_cannot_be_imputed_is_refused_by_name(outcome, options, message):
    data = with_gaps(study().assign(start=0.01), "score", "time")
    with pytest.raises(smrt.DataError, match=message):
        smrt.analyze(data, [outcome, "titre"], "arm", **IMPUTE | options)


def test_a_wide_panel_is_not_imputed():
    panel = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 30))).add_prefix("y").assign(arm=[0, 1] * 20)
    with pytest.raises(smrt.DataError, match="too few to impute it from the 30 other"):
        smrt.analyze(with_gaps(panel, "y0"), list(panel)[:30], "arm", **IMPUTE)


COMPETING = smrt.Survival("time", event="cause", event_value=1, competing=2, link="cloglog")


@pytest.mark.parametrize(
    ("other", "design"),
    [
        (COMPETING, {}),
        (smrt.Survival("time", event="died", entry="start", link="cloglog"), {}),
        (smrt.Continuous("titre", covariates=["age"]), {"strata": "lab", "variance": "robust"}),
        ("ill", {"cluster": "patient", "mixed": True}),
        ("ill", {"cluster": "patient", "weights": "weight", "survey_strata": "region"}),
    ],
)
def test_imputation_and_combining_work_with_each_design(other, design):
    def both(seed):
        data = study(seed=seed).eval("cause = died * (1 + index % 2)\nstart = time * (index % 3) / 4")
        data = data.assign(region=data["patient"] // 10)
        gappy = with_gaps(data, "score", "arm", "age", share=0.1)
        return [smrt.analyze(rows, ["score", other], "arm", **design, **IMPUTE) for rows in (data, gappy)]

    whole, filled = (smrt.combine(pair, n_perturbations=0, rng=0) for pair in zip(both(1), both(2), strict=True))
    assert ((filled.unpenalized - whole.unpenalized).abs() < 1.5 * whole.se).all(axis=None)
    assert (filled.se / whole.se).stack().between(0.85, 1.6).all() and filled.tests.reject.at["arm", "score"]


def test_a_list_of_tables_must_be_imputations():
    data = study()
    recoded = data.assign(diet=pd.Categorical(data["diet"], ["meat", "fish", "plants"]))
    for tables, message in [([data], "two or more"), ([data, 3], "two or more"), ([data, recoded], "differently")]:
        with pytest.raises(smrt.DataError, match=message):
            smrt.analyze(tables, "score", "diet", **QUICK)
    with pytest.raises(smrt.DataError, match="smrt.analyze"):
        smrt.fit(data, "score", "arm", missing="impute")


def test_a_study_simulates_and_scores_imputation():
    effects = pd.DataFrame([[2.0, 0.0]], ["snp"], ["early", "late"])
    design = smrt.Design(effects, 600, correlation=0.8, dropout=lambda rng, rows: {"late": rows["early"] < 0.5})
    methods = [smrt.Method(name, missing=name, n_imputations=3, n_permutations=19) for name in ("drop", "impute")]
    found = smrt.run_study(design, methods, n_datasets=4, rng=0, n_jobs=1, progress=False)
    drop, filled = (found.arrays("custom", one.name)["unpenalized"][:, 0, 1].mean() for one in methods)
    assert drop < -0.5 and abs(filled) < 0.25


def cohort(seed, outcomes=("score", "ill"), predictors=("arm", "diet"), change=lambda rows: rows, **options):
    return smrt.analyze(change(study(seed=seed)), list(outcomes), list(predictors), **QUICK | options)


@cache
def combined():
    results = {"a": cohort(1), "b": cohort(2, ["titre", "score"], cluster="patient"), "c": imputed()}
    return smrt.combine(results, n_perturbations=20, rng=0)


@pytest.mark.parametrize("make", [imputed, combined])
def test_pooled_results_save_load_and_report(make, tmp_path):
    make().save(tmp_path / "pooled.smrt")
    result, loaded = make(), smrt.load(tmp_path / "pooled.smrt")
    for name in ["tidy", "terms", "count_outcomes", *["heterogeneity"] * (make is combined)]:
        pd.testing.assert_frame_equal(getattr(result, name)(), getattr(loaded, name)())
    assert str(loaded) == str(result) and str(loaded.table()) == str(result.table())
    assert ("Rubin's rules" if make is imputed else "meta-analysis") in loaded.methods()
    assert (loaded.retest(scope="all").tests.p_adjusted >= result.tests.p_adjusted).all(axis=None)
    plots = ["effects", "p_values", "overview", "forest", "path", "counts", "volcano"]
    plots += ["cohorts"] * (make is combined)
    assert all(getattr(smrt.plots, name)(loaded).to_dict() for name in plots)
    assert smrt.plots.reference(loaded, "arm", "score").to_dict() and len(smrt.diagnostics.transformation(loaded).table)
    with pytest.raises(smrt.DataError, match="pools several"):
        smrt.diagnostics.residuals(result)


def test_a_pair_in_one_cohort_is_that_cohorts_own():
    own, pooled = cohort(2, ["titre", "score"], cluster="patient"), combined()
    for name in ["unpenalized", "se", "df"]:
        np.testing.assert_allclose(getattr(pooled, name)["titre"], getattr(own, name)["titre"])
    np.testing.assert_allclose(pooled.tests.statistic["titre"], own.tests.statistic["titre"])
    assert pooled.heterogeneity().query("outcome == 'titre'")["p_replicated"].isna().all()
    assert "Cohort 'a' lacks 'titre'." in pooled.notes


def test_recoding_a_cohort_changes_nothing():
    def counted(allele, levels):
        def change(rows):
            rows["snp"], rows["diet"] = rows["call"].str.count(allele), pd.Categorical(rows["diet"], levels)
            rows.attrs["counted_allele"] = {"snp": allele}
            return rows

        return change

    usual, grades = counted("A", ["fish", "meat", "plants"]), ["severe", "moderate", "mild"]
    first, second = (cohort(k, ["ill", "grade"], ["snp", "diet"], usual, variance="model") for k in (1, 2))
    outcomes = [smrt.Ordinal("grade", levels=grades), smrt.Binary("ill", positive="no")]
    turned = cohort(2, outcomes, ["diet", "snp"], counted("G", ["plants", "meat", "fish"]), variance="model")
    plain, aligned = (smrt.combine([first, other], n_perturbations=0, rng=0) for other in (second, turned))
    pd.testing.assert_frame_equal(plain.heterogeneity(), aligned.heterogeneity(), rtol=1e-5)
    pd.testing.assert_frame_equal(plain.outcomes, aligned.outcomes)
    for name in ["unpenalized", "se"]:
        pd.testing.assert_frame_equal(getattr(plain, name), getattr(aligned, name), rtol=1e-5)
    assert aligned.tidy()["allele"][0] == "A"


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"link": "probit"}, "has the links 'logit' and 'probit'"),
        ({"outcomes": [smrt.Survival("time", event="died", name="ill")]}, "is binary and survival"),
        ({"change": lambda rows: rows.replace({"ill": {"yes": "red", "no": "blue"}})}, "the same levels"),
        ({"change": lambda rows: rows.assign(diet=rows["diet"].str.upper())}, "No level of 'diet'"),
        ({"change": lambda rows: rows.assign(arm=rows["arm"].map({0: "a", 1: "b"}))}, "code 'arm' in ways"),
        ({"outcomes": ["titre"], "predictors": ["age"]}, "together with every outcome"),
    ],
)
def test_what_cannot_be_aligned_is_refused_by_name(other, message):
    with pytest.raises(smrt.DataError, match=message):
        smrt.combine([cohort(1), cohort(2, **other)])


def test_other_units_and_strands_get_a_warning():
    first = cohort(1, predictors=["age", "call"])
    other = cohort(2, predictors=["age", "call"], change=lambda rows: rows.assign(
        age=12 * rows["age"], call=rows["call"].str.replace("A", "T").str.replace("G", "C")
    ))  # fmt: skip
    with pytest.warns(smrt.SMRTWarning) as caught:
        smrt.combine([first, other], n_perturbations=0)
    assert "strand" in str(caught[0].message) and "units" in str(caught[1].message)


def test_few_degrees_of_freedom_stay_few():
    def clinics(rows):
        return rows.assign(clinic=rows.index % 6, score=rows["score"] + rows["arm"])

    each = [cohort(k, ["score"], ["arm"], clinics, cluster="clinic") for k in (1, 2)]
    pooled, own = smrt.combine(each, n_perturbations=0).tidy().iloc[0], pd.concat([one.tidy() for one in each])
    assert own["df"].max() < pooled["df"] <= own["df"].sum()
    assert own["p_value"].prod() / 10 < pooled["p_value"] < own["p_value"].min()


@pytest.mark.parametrize("version", [1, 2, 3])
def test_older_files_combine_and_say_what_is_lost(version):
    path = HERE / f"files/version_{version}.smrt"
    old = smrt.load(path)
    moved = smrt.Result(**vars(old) | {"unpenalized": old.unpenalized + old.se})
    with warnings.catch_warnings(record=True, action="always") as caught:
        pooled = smrt.combine({"old": path, "moved": moved}, n_perturbations=20, rng=0)
    assert "saved before version 0.4" in str(caught[0].message) and "meta-analysis" in " ".join(str(pooled).split())
    np.testing.assert_allclose(pooled.unpenalized, old.unpenalized + old.se / 2, atol=1e-8)
    np.testing.assert_allclose(pooled.heterogeneity()["Q"], 0.5, rtol=1e-6)


def test_the_methods_of_combined_cohorts_keep_delayed_entry_and_cause_specific_hazards():
    def cohort(seed):
        rng = np.random.default_rng(seed)
        start, cause = rng.uniform(1, 2, 80), rng.choice(["none", "relapse", "death"], 80)
        data = pd.DataFrame(dict(arm=np.arange(80) % 2, start=start, end=start + rng.exponential(size=80), cause=cause))
        relapse = smrt.Survival("end", event="cause", event_value="relapse", entry="start")
        return smrt.analyze(data, [relapse], "arm", **QUICK)

    assert "with delayed entry, cause-specific" in " ".join(str(smrt.combine([cohort(0), cohort(1)]).methods()).split())
