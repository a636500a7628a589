"""One-step permutations against real refits of the same shuffles."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import smrt_nb as smrt
from smrt_nb.estimation.tuning import GRID_RATIO, GRID_START
from smrt_nb.inference import perturbation
from smrt_nb.inference.coupling import make_schemes, shuffle_within, standard_strata

QUIET = dict(rng=0, n_jobs=1, progress=False)


def fit(design, **options):
    sample = smrt.simulate(design, rng=0)
    return smrt.fit(sample.data, sample.outcomes, sample.predictors, sample.covariates, link=design.link,
                    **sample.options, **options)  # fmt: skip


def assert_alike(fitted, **options):
    auto, full = (smrt.permute(fitted, n_resamples=40, refit=refit, **options, **QUIET) for refit in ("auto", "all"))
    assert not any(auto.refitted.values()) and all(full.refitted.values())
    for m in range(fitted.coef.shape[1]):
        for name in ("null_unpenalized", "null_sparse"):
            ours, theirs = ((getattr(one, name) * one.null_sign)[:, :, m].ravel() for one in (auto, full))
            assert np.corrcoef(ours, theirs)[0, 1] > 0.93 and abs(np.log(ours.std() / theirs.std())) < 0.1


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "loglog"])
def test_every_kind_of_outcome_and_link_with_gaps(link):
    assert_alike(fit(replace(smrt.make_design("X"), link=link)))


@pytest.mark.parametrize("penalty", ["lasso", "none"])
def test_the_other_penalties_and_independent_shuffles(penalty):
    assert_alike(fit(smrt.make_design("C"), penalty=penalty), coupling="independent")


@pytest.mark.parametrize("name", ["P", "R", "L", "strata", "delayed entry"])
def test_crowded_sparse_linked_stratified_and_truncated_data(name):
    assert_alike(fit(smrt.make_design(name)))


def test_an_outcome_that_fails_its_pilot_is_refitted_as_under_refit_all():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.binomial(2, 0.3, (150, 30))).add_prefix("x")
    with pytest.warns(smrt.SMRTWarning):
        fitted = smrt.fit(data.assign(y=rng.normal(size=150), rare=np.arange(150) < 12), ["y", "rare"], list(data))
    auto, full = (smrt.permute(fitted, n_resamples=5, refit=refit, **QUIET) for refit in ("auto", "all"))
    assert auto.refitted == {"y": False, "rare": True}
    assert np.array_equal(auto.null_sparse[:, :, 1], full.null_sparse[:, :, 1])


@pytest.mark.parametrize("options", [dict(scale="observed"), dict(tuning="refit")])
def test_the_papers_scale_or_tuning_refits_everything(options):
    assert all(smrt.permute(fit(smrt.make_design("C")), n_resamples=1, **options, **QUIET).refitted.values())


@pytest.mark.parametrize("coupling", ["residual", "independent"])
def test_records_stay_in_their_stratum_also_with_gaps(coupling):
    fitted, rng = fit(replace(smrt.make_design("strata"), missing=0.3)), np.random.default_rng(0)
    for scheme in make_schemes(fitted, coupling, 0):
        order = scheme.orders(shuffle_within(rng, standard_strata(fitted))[None])[0]
        assert sorted(order) == list(range(len(order))) and (order != np.arange(len(order))).mean() > 0.9
        assert np.array_equal(scheme.refit.problem.with_records(order).strata, scheme.strata)


@pytest.mark.parametrize("options", [dict(coupling="independent"), dict(scale="observed"), dict(statistic="sparse")])
def test_settings_of_permutations_are_refused_by_name_for_clusters(options):
    sample = smrt.simulate(smrt.make_design("sibships"), rng=0)
    with pytest.raises(smrt.DataError, match=f"{next(iter(options))}=.*cluster"):
        smrt.analyze(sample.data, sample.outcomes, sample.predictors, **sample.options, **options)


def test_the_draws_of_a_large_study_have_the_sandwich_covariance_and_extend(monkeypatch):
    fitted = fit(smrt.make_design("X"), penalty="none")
    plain = smrt.perturb(fitted, n_resamples=7, **QUIET)
    monkeypatch.setattr(perturbation, "LARGE_STUDY", 100)
    few, many = (smrt.perturb(fitted, n_resamples=count, **QUIET) for count in (7, 3000))
    sandwich = np.transpose([np.linalg.norm(one.influence, axis=0) for one in fitted.marginals.values()])
    assert np.allclose(many.unpenalized_draws.std(axis=0) * fitted.dataset.scale[:, None], sandwich, rtol=0.06)
    assert np.array_equal(few.unpenalized_draws, many.unpenalized_draws[:7])
    assert not np.allclose(few.unpenalized_draws, plain.unpenalized_draws)


@pytest.mark.parametrize("factor", [1, 100], ids=["a little below the choice", "far above it"])
@pytest.mark.parametrize("many_effects", [False, True], ids=["design P", "the cohort, solved more roughly"])
def test_a_path_that_starts_late_ends_at_the_fit_of_the_whole_path(factor, many_effects):
    c = smrt.autoantibody_cohort()
    fitted = smrt.fit(c.data, c.outcomes, c.predictors, c.covariates) if many_effects else fit(smrt.make_design("P"))
    whole, scale = fitted.quadratic, fitted.dataset.scale[: len(fitted.coef)]
    late = replace(whole.penalty, near=GRID_START * GRID_RATIO ** round(3 * np.log2(4 * factor * fitted.lam.iloc[0])))
    targets = smrt.perturb(fitted, n_resamples=40, **QUIET).unpenalized_draws.transpose(0, 2, 1) * scale
    ours, theirs = (
        np.array([penalty.apply(target.copy(), whole.information)[0] for target in targets])
        for penalty in (late, whole.penalty)
    )
    assert late.near / GRID_RATIO**4 > GRID_START
    assert np.isclose(ours, theirs, atol=0.01 * fitted.n**-0.5 if many_effects else 1e-6).mean() > 0.95
