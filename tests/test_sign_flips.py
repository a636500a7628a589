"""The test for few clusters and long tails, effects that cannot be tested, and strata that say nothing."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import smrt_nb as smrt
from smrt_nb.dependence.sign_flips import flip_z, null_influence
from smrt_nb.estimation.marginal import problem_of

QUIET = dict(n_permutations=199, n_perturbations=0, rng=0, n_jobs=1, progress=False)
pytestmark = pytest.mark.filterwarnings("ignore:Few clusters", "ignore:The robust standard errors")


def clinics(n_clinics=25, size=12):
    rng, clinic = np.random.default_rng(0), np.arange(n_clinics * size) // size
    data = pd.DataFrame({"clinic": clinic, "age": rng.normal(size=len(clinic)), "w": rng.uniform(1, 2, len(clinic))})
    for name in "abc":
        data[name] = 0.5 * rng.normal(size=n_clinics)[clinic] + rng.normal(size=len(clinic))
    return data.assign(score=rng.normal(size=n_clinics)[clinic], treated=1 * (clinic == 0), region=clinic % 5)


@pytest.mark.parametrize("seed", range(3))
def test_the_saddlepoint_agrees_with_every_pattern_of_signs(seed):
    sums = np.random.default_rng(seed).normal(size=(16, 1))
    totals = np.array(list(itertools.product([-1, 1], repeat=16))) @ sums[:, 0]
    tails = np.array([0.1, 0.01, 0.001])
    found = flip_z(np.quantile(totals, 1 - tails), np.tile(sums, 3))
    assert found == pytest.approx(stats.norm.isf(tails), abs=0.06)
    assert flip_z(-np.quantile(totals, 1 - tails), np.tile(sums, 3)) == pytest.approx(-found)


def test_the_null_influences_are_those_of_a_logistic_regression_without_the_predictor():
    data = clinics().assign(ill=lambda d: 1 * (d.a + d.age + d.score > 0.5))
    dataset = smrt.fit(data, ["ill"], ["score", "age"], cluster="clinic").dataset
    influence, variance = null_influence(problem_of(dataset, dataset.responses[0]), np.array([0]))
    risk = sm.Logit(data.ill, sm.add_constant(data.age)).fit(disp=0).predict()
    x = sm.add_constant(dataset.matrix)
    covariance = np.linalg.inv((x.T * risk * (1 - risk)) @ x)
    assert influence[:, 0] == pytest.approx((data.ill - risk) * (x @ covariance[1]), abs=1e-7)
    assert variance[0] == pytest.approx(covariance[1, 1])


def test_the_null_influences_allow_for_the_thresholds_as_statsmodels_derivatives_do():
    data = clinics().assign(grade=lambda d: pd.qcut(d.a + d.age + d.score, 5, labels=False))
    dataset = smrt.fit(data, ["grade"], ["score", "age"], cluster="clinic").dataset
    influence, variance = null_influence(problem_of(dataset, dataset.responses[0]), np.array([0]))
    without = OrderedModel(data.grade, dataset.matrix[:, 1:], distr="logit").fit(method="bfgs", gtol=1e-9, disp=0)
    full, point = OrderedModel(data.grade, dataset.matrix, distr="logit"), np.r_[0, without.params]
    covariance = np.linalg.inv(-full.hessian(point))
    assert influence[:, 0] == pytest.approx(full.score_obs(point) @ covariance[0], abs=1e-6)
    assert variance[0] == pytest.approx(covariance[0, 0], rel=1e-4)


@pytest.mark.parametrize("kind", ["continuous", "ordinal", "limited", "survival", "interval"])
def test_the_statistic_is_at_least_that_of_the_t_test_whatever_the_order_of_the_rows(kind):
    def scores(rng, n):
        return pd.DataFrame(np.repeat(rng.normal(size=(n // 2, 2)), 2, axis=0), columns=["x1", "x2"])

    effects = pd.DataFrame(0.7, ["x1", "x2"], ["y1", "y2", "y3"])
    options = dict(kinds=kind, cluster_sizes=2, within_correlation=0.3, draw_predictors=scores)
    sample = smrt.simulate(smrt.Design(effects, 90, **options), rng=0)
    result, shuffled = (
        smrt.analyze(data, sample.outcomes, sample.predictors, cluster="cluster", **QUIET)
        for data in (sample.data, sample.data.sample(frac=1, random_state=0))
    )
    flipped, t = (result.reference.statistic_kind == "sign_flip").to_numpy(), abs(result.unpenalized / result.se)
    z, by_t = result.tests.statistic.to_numpy(), stats.norm.isf(stats.t.sf(t, result.df))
    assert flipped.any() and (z > by_t)[flipped].all() and z[~flipped] == pytest.approx(by_t[~flipped])
    assert result.tidy()["p_value"].to_numpy() == pytest.approx(2 * stats.norm.sf(z).ravel())
    assert shuffled.tests.statistic.to_numpy() == pytest.approx(z, rel=1e-4)
    assert "sign flips" in str(result.summary()) and "sign-flip" in str(result.methods())


@pytest.mark.parametrize("mixed", [False, True])
def test_a_predictor_that_goes_with_a_wider_spread_keeps_the_t_test(mixed):
    rng, patient = np.random.default_rng(0), np.arange(80) // 2
    data = pd.DataFrame({"patient": patient, "noisy": patient < 10, "quiet": patient % 4 == 0})
    errors = (rng.normal(size=(40, 20))[patient] + rng.normal(size=(80, 20))) * (1 + 2 * data[["noisy"]].to_numpy())
    markers = pd.DataFrame(errors + 3 * data[["noisy", "quiet"]].sum(axis=1).to_numpy()[:, None]).add_prefix("y")
    options = QUIET | dict(cluster="patient", mixed=mixed)
    result = smrt.analyze(data.join(markers), list(markers), ["noisy", "quiet"], **options)
    assert (result.reference.statistic_kind == "sign_flip").any(axis=1).tolist() == [False, True]


def test_weighted_clusters_keep_the_t_test():
    data = clinics(50, 2)
    data[list("abc")] += 0.5 * data[["score"]].to_numpy()
    for weights in (None, "w"):
        result = smrt.analyze(data, list("abc"), ["score"], cluster="clinic", weights=weights, **QUIET)
        assert (result.reference.statistic_kind == "sign_flip").any(axis=None) == (weights is None)


@pytest.mark.parametrize("design", [{}, {"weights": "w"}, {"survey_strata": "region"}, {"variance": "model"}])
def test_one_treated_clinic_gets_no_finding_and_a_reason(design, tmp_path):
    data = clinics().assign(a=lambda d: d.a + 2 * d.treated + d.age, b=lambda d: d.b + 2 * d.treated)
    with pytest.warns(smrt.SMRTWarning, match="No test is possible for 'treated' .* one cluster of 'clinic'"):
        options = QUIET | design | {"n_perturbations": 20}
        result = smrt.analyze(data, list("abc"), ["treated", "age"], cluster="clinic", **options)
    result.save(tmp_path / "trial.smrt")
    for each in (result, smrt.load(tmp_path / "trial.smrt")):
        rows = each.tidy().query("predictor == 'treated'")
        assert (rows[["p_value", "p_adjusted"]] == 1).all(axis=None) and each.tests.reject.loc["age", "a"]
        assert each.count_outcomes()["at_least"].tolist() == [0, 1]
        if "variance" not in design:
            assert rows[["conf_low", "unpenalized_low"]].isna().all(axis=None)
        assert "no test is possible" in str(each.summary()) and "not tested" in str(each.methods())
        assert "nan" not in str(each.table()).lower() + str(each.summary()).lower()
    assert smrt.plots.forest(result).to_dict()


@pytest.mark.parametrize("lone", ["a", "z"])
def test_a_category_with_a_level_in_one_cluster_gets_no_finding_whichever_is_the_reference(lone):
    data = clinics().assign(a=lambda d: d.a + 3 * d.treated)
    data["site"] = np.where(data.treated, lone, np.where(data.clinic % 2, "m", "n"))
    with pytest.warns(smrt.SMRTWarning, match="No test is possible"):
        terms = smrt.analyze(data, ["a", "b"], ["site"], cluster="clinic", **QUIET).terms()
    assert (terms[["p_value", "p_adjusted"]] == 1).all(axis=None)


def test_only_the_outcome_with_one_treated_clinic_loses_its_test():
    data = clinics().assign(treated=lambda d: 1 * (d.clinic < 2), a=lambda d: d.a.where(d.clinic != 1))
    with pytest.warns(smrt.SMRTWarning, match="No test is possible for 'treated' with 'a':"):
        fit = smrt.fit(data, ["a", "b"], ["treated"], cluster="clinic")
    assert fit.df.a.treated == 0 < fit.df.b.treated


def test_a_covariate_of_one_cluster_costs_the_predictors_nothing():
    assert (smrt.fit(clinics(), ["a"], ["score", "age"], ["treated"], cluster="clinic").df > 4).all(axis=None)


def test_three_extreme_subjects_do_not_make_a_finding_but_a_real_trend_does():
    rng = np.random.default_rng(0)
    dose = np.r_[rng.lognormal(sigma=0.5, size=197), 20, 25, 30]
    data = pd.DataFrame({"dose": dose, "wild": rng.normal(size=200), "real": 2 * dose + rng.normal(size=200)})
    data.loc[197:, "wild"] = [3.1, 3.5, 3.3]
    default, plain = (smrt.analyze(data, ["wild", "real"], ["dose"], variance=v, **QUIET) for v in (None, "model"))
    assert plain.tests.reject.loc["dose"].tolist() == [True, True]
    assert default.tests.reject.loc["dose"].tolist() == [False, True]
    assert default.se.equals(plain.se) and default.coef.equals(plain.coef)


@pytest.mark.parametrize("design", [{}, {"cluster": "clinic"}])
@pytest.mark.parametrize("outcome", ["ill", "grade", smrt.Survival("time", event="ill", name="death")])
def test_strata_that_say_nothing_are_passed_over_for_that_outcome(outcome, design):
    data = clinics().assign(time=lambda d: np.exp(d.b), ill=lambda d: 1 * (d.c + d.age > 0) * (d.region != 4))
    data["grade"] = data.ill * (1 + (data.a > 0))
    data.loc[0, "region"] = 9  # a stratum of one row
    result = smrt.analyze(data, [outcome, "a"], ["age"], strata="region", **design, **QUIET)
    without = smrt.fit(data.query("region < 4"), [outcome], ["age"], strata="region", **design)
    assert result.unpenalized.iat[0, 0] == pytest.approx(without.unpenalized.iat[0, 0])
    assert result.se.iat[0, 0] == pytest.approx(without.se.iat[0, 0])
    assert result.outcomes["n"].tolist() == [239, 299] and result.tests.reject.iat[0, 0]
    assert sum("strata '4' and '9' of 'region'" in note for note in result.notes) == 1


def test_an_outcome_that_the_strata_determine_is_refused():
    with pytest.raises(smrt.DataError, match="'odd' has only one value.* every stratum of 'region'"):
        smrt.fit(clinics().assign(odd=lambda d: d.region % 2), ["a", "odd"], ["age"], strata="region")
