"""Common slips give the fit of the cleaned table, or a message. None of them passes in silence."""

import copy
import pickle

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import smrt_nb as smrt

pytestmark = pytest.mark.filterwarnings("error")
N = 80


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(N, 5)), columns=["x", "y", "PC1", "PC2", "PC3"])
    return frame.assign(
        snp=rng.binomial(2, 0.3, N),
        age=rng.integers(20, 70, N),
        grade=rng.integers(0, 3, N),
        state=rng.integers(0, 2, N),
        time=rng.exponential(size=N),
    )


def effects(data, outcomes="y", predictors=("snp", "x"), covariates=None):
    return smrt.fit(data, outcomes, predictors, covariates, penalty="none").unpenalized.to_numpy()


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-7)


def spelt(codes, *words):
    return codes.map(dict(enumerate(words)))


def with_code(values, code):
    return values.mask(values.index < 4, code)


def test_an_event_spelt_two_ways_is_refused_until_both_are_listed(data):
    untidy = data.assign(status=spelt(data.grade, "alive", "dead", "Dead"))
    with pytest.raises(smrt.DataError, match="'Dead' as well as 'dead'"):
        effects(untidy, smrt.Survival("time", "status", event_value="dead"))
    expected = effects(data.assign(status=data.grade > 0), smrt.Survival("time", "status"))
    assert_same(effects(untidy, smrt.Survival("time", "status", event_value=["dead", "Dead"])), expected)
    assert_same(effects(data, smrt.Survival("time", "grade", event_value=(1, 2))), expected)


@pytest.mark.parametrize("values", [(1, 2, -9), (1, 2, 9), ("alive", "dead", "Unknown")])
def test_an_unknown_status_is_not_censored_in_silence(data, values):
    with pytest.warns(smrt.SMRTWarning, match="If it means missing"):
        effects(data.assign(status=spelt(data.grade, *values)), smrt.Survival("time", "status", event_value=values[1]))


@pytest.mark.parametrize("name", ["CNSR", "censored", "is_censored"])
def test_an_event_column_named_for_censoring_is_questioned(data, name):
    data[name] = 1 - data.state
    with pytest.warns(smrt.SMRTWarning, match="suggests censoring"):
        effects(data, smrt.Survival("time", name))
    expected = effects(data, smrt.Survival("time", "state"))
    assert_same(effects(data, smrt.Survival("time", name, event_value=0)), expected)


@pytest.mark.parametrize("words", [("low", "high"), ("-", "+"), ("normal", "abnormal"), ("Not detected", "Detected")])
def test_familiar_states_point_the_right_way(data, words):
    assert_same(effects(data.assign(y=spelt(data.state, *words))), effects(data, "state"))


def test_an_enum_that_ranks_controls_above_cases_is_questioned(data):
    frame = pl.from_pandas(data).with_columns(
        y=pl.Series(spelt(data.state, "control", "case").tolist(), dtype=pl.Enum(["case", "control"]))
    )
    with pytest.warns(smrt.SMRTWarning, match="'control' against 'case'"):
        assert_same(effects(frame), -effects(data, "state"))
    assert_same(effects(frame, smrt.Binary("y", positive="case")), effects(data, "state"))


def test_a_grade_called_none_is_not_lost_to_read_csv(data, tmp_path):
    levels = ["None", "Mild", "Severe"]
    data.assign(y=spelt(data.grade, *levels)).to_csv(path := tmp_path / "grades.csv", index=False)
    with pytest.warns(smrt.SMRTWarning, match="gaps but no 'None'"):
        effects(pd.read_csv(path), smrt.Ordinal("y", levels=levels))
    assert_same(effects(smrt.read_table(path), smrt.Ordinal("y", levels=levels)), effects(data, "grade"))


def test_blanks_for_values_below_the_limit_are_questioned(data):
    blanked, spec = data.assign(y=data.y.mask(data.y < -0.5)), smrt.Limited("y", lower=-0.5)
    with pytest.warns(smrt.SMRTWarning, match="never reaches its lower limit"):
        effects(blanked, spec)
    assert_same(effects(blanked.fillna(-0.5), spec), effects(data.assign(y=data.y.clip(lower=-0.5))))


@pytest.mark.parametrize("column, code", [("y", -999), ("y", -9), ("x", 9999), ("snp", 9), ("grade", 99), ("age", 999)])
def test_codes_for_missing_are_noticed_in_any_frame(data, column, code):
    data[column] = with_code(data[column], code)
    with pytest.warns(smrt.SMRTWarning, match=f"{column!r} is {code} in 4 rows"):
        effects(data, ["y", "grade"], covariates="age")


def test_real_values_are_not_taken_for_codes(data):
    data = data.assign(age=with_code(data.age, 99), x=np.arange(N) % 10, y=np.arange(N) % 17 - 9)
    assert_same(effects(data, covariates="age"), effects(data + 0.5, covariates="age"))
    expected = effects(data.assign(y=with_code(data.time, 50)))
    assert_same(effects(data.assign(y=with_code(data.time, 999)), smrt.Limited("y", upper=999)), expected)
    assert_same(effects(data.assign(y=with_code(data.time.astype(str), ">999"))), expected)


def test_a_nine_in_a_file_is_removed_from_its_own_column_only(data, tmp_path):
    data.assign(snp=with_code(data.snp, 9), age=np.arange(N)).to_csv(path := tmp_path / "nines.csv", index=False)
    with pytest.warns(smrt.SMRTWarning, match=r"na_values=\{'snp': \[9\]\}"):
        smrt.read_table(path)
    assert smrt.read_table(path, na_values={"snp": [9]}).isna().sum().loc[lambda n: n > 0].to_dict() == {"snp": 4}


@pytest.mark.parametrize("calls", [("A", "AG", "G"), ("T", "C/T", "C")])
def test_homozygotes_written_with_one_letter_are_counted(data, calls):
    untidy = data.assign(snp=spelt(data.snp, *calls))
    assert_same(effects(untidy), effects(data))
    assert smrt.fit(untidy, "y", "snp").dataset.coding == {"snp": f"copies of allele {calls[2]}"}


def test_blood_groups_stay_categories(data):
    fit = smrt.fit(data.assign(abo=spelt(data.grade, "A", "AB", "B")), "y", "abo")
    assert list(fit.coef.index) == ["abo[AB]", "abo[B]"]


def test_doubtful_calls_are_questioned(data):
    with pytest.raises(smrt.DataError, match="deletion or a failed call"):
        effects(data.assign(snp=spelt(data.snp, "T/T", "T/-", "-/-")))
    with pytest.warns(smrt.SMRTWarning, match="11, 12 and 22"):
        effects(data.assign(snp=spelt(data.snp, 11, 12, 22)))
    with pytest.warns(smrt.SMRTWarning, match="'00' as a level"):
        effects(data.assign(snp=with_code(spelt(data.snp, "AA", "AG", "GT"), "00").astype("category")))


@pytest.mark.parametrize("form", ["2020-01-{:02}", "{} kg"])
def test_dates_and_amounts_in_text_are_questioned(data, form):
    data["z"] = [form.format(k % 12 + 1) for k in range(N)]
    with pytest.warns(smrt.SMRTWarning, match="taken as 12 categories"):
        found = effects(data, covariates="z")
    assert_same(found, effects(data.astype({"z": "category"}), covariates="z"))


def test_the_coding_says_what_one_unit_is(data):
    data.attrs["counted_allele"] = {"snp": "G"}
    fit = smrt.fit(data.assign(time=pd.to_timedelta(data.age * 24, unit="h")), "y", ["snp", "time"], penalty="none")
    assert fit.dataset.coding == {"snp": "copies of allele G", "time": "in days"}
    assert_same(fit.unpenalized, effects(data, predictors=["snp", "age"]))
    assert smrt.fit(data.assign(snp=data.snp - data.snp.mean()), "y", "snp").dataset.coding == {}


def test_arrow_categories_and_wide_integers(data):
    grades = pa.DictionaryArray.from_arrays(data.grade.to_numpy(), ["low", "medium", "high"], ordered=True)
    assert_same(effects(data.assign(y=pd.arrays.ArrowExtensionArray(grades))), effects(data, "grade"))
    assert_same(effects(pl.from_pandas(data).cast({"snp": pl.Int128})), effects(data))


@pytest.mark.parametrize(
    "formula, message",
    [
        ("age + age^2", r"I\(age\*\*2\)"),
        ("log(age) ** 2", "no power"),
        ("I(age^2)", r"as \*\*, not \^"),
        ("age + PC1-PC3", "'PC3' is not there to remove"),
        ("age + PC1:PC3", "no range"),
        ("C(grade, levels=[1, 0])", "leaves out a level"),
        ("bs(age.years, df=3)", "`age.years`"),
        (formulaic.Formula("y ~ age"), "more than one part"),
    ],
)
def test_formulas_that_mislead_are_refused(data, formula, message):
    with pytest.raises(smrt.DataError, match=message):
        effects(data.assign(**{"age.years": data.age}), covariates=formula)


@pytest.mark.parametrize(
    "formula, columns",
    [
        ("(PC1 + PC2)^2", ["PC1", "PC2", "product"]),
        ("PC1 + PC2 + PC1:PC2", ["PC1", "PC2", "product"]),
        ("PC1 * PC2 - PC1:PC2 - 1", ["PC1", "PC2"]),
        ("I(PC1 * PC2)", ["product"]),
        (formulaic.Formula("PC1 * PC2"), ["PC1", "PC2", "product"]),
        (formulaic.Formula("`age (y)` + {PC1 * PC2} - 1"), ["age", "product"]),
        (formulaic.Formula("poly(`age (y)`, 2)"), ["age", "square"]),
    ],
)
def test_formulas_give_the_columns_made_by_hand(data, formula, columns):
    data = data.assign(product=data.PC1 * data.PC2, square=data.age**2, **{"age (y)": data.age})
    assert_same(effects(data, covariates=formula), effects(data, covariates=columns))


def test_values_and_dicts_are_not_taken_for_names(data):
    with pytest.raises(smrt.DataError, match="Give its name, 'y'"):
        effects(data, data.y)
    with pytest.raises(smrt.DataError, match="not a dict"):
        effects(data, {"time": "survival"})


def test_a_result_survives_copying_and_pickling(data):
    options = {"n_permutations": 19, "n_perturbations": 0, "alpha": 0.1, "rng": 0, "n_jobs": 1, "progress": False}
    result = smrt.analyze(data, ["y", "state"], ["snp", "x"], **options)
    for twin in copy.deepcopy(result), pickle.loads(pickle.dumps(result)):
        pd.testing.assert_frame_equal(twin.retest(scope="all").tidy(), result.retest(scope="all").tidy())
        assert twin.summary() == result.summary()
