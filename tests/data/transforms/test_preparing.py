"""Transforms against pandas, the way back to the original units, and built covariates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import marss
from marss import DataError, DataWarning
from marss.data.table import as_table, to_original_units

MONTHS = pd.date_range("1990-03-01", periods=40, freq="MS")
COUNTS = pd.DataFrame(np.random.default_rng(0).lognormal(3, 1, (40, 2)), MONTHS, ["a", "b"])
COUNTS.iloc[[3, 17], 0] = np.nan


def back(prepared, result=None):
    result = prepared if result is None else result
    return to_original_units(as_table(prepared), xr.Dataset({"estimate": result}))["estimate"]


@pytest.mark.parametrize(
    ("zeros", "expected"),
    [("missing", [np.nan, 4, 2, np.nan]), ("half", [1, 4, 2, 1]), (0.5, [0.5, 4.5, 2.5, 0.5])],
)
def test_zeros_are_counted(zeros, expected):
    given = pd.Series([0.0, 4, 2, 0], name="a")
    with pytest.warns(DataWarning, match=r"2 zeros .*\(a 2\)"):
        y = marss.prepare(given, zeros=zeros)
    assert_allclose(y[:, 0], np.log(expected))
    assert_allclose(back(y)[1:3, 0], [4, 2])
    assert given.tolist() == [0, 4, 2, 0]


def test_seasons_and_z_scores_match_pandas():
    logs = np.log(COUNTS)
    anomalies = logs - logs.groupby(MONTHS.month).transform("mean")
    y = marss.prepare(COUNTS, center="zscore", season=True)
    assert_allclose(y, (anomalies - anomalies.mean()) / anomalies.std(), atol=1e-12)
    ahead = xr.zeros_like(y[:12]).assign_coords(time=pd.date_range("2000", periods=12, freq="MS"))
    assert_allclose(back(y, ahead), np.exp(logs.groupby(MONTHS.month).mean()))


@pytest.mark.parametrize("center", [None, "mean", "zscore"])
@pytest.mark.parametrize("period", [None, 5])
@pytest.mark.parametrize("time", [MONTHS, pd.date_range("1990", periods=40, freq="QE")])
def test_two_passes_and_a_subset_come_back(center, period, time):
    counts = COUNTS.set_axis(time)
    y = marss.prepare(
        marss.prepare(counts, zeros=1), False, center=center, season=True, period=period
    )
    assert_allclose(back(y), counts)
    assert_allclose(back(y[7:, ::-1]), counts.iloc[7:, ::-1])


def test_a_stale_transform_is_refused():
    y = marss.prepare(COUNTS)
    with pytest.raises(DataError, match="changed or renamed after"):
        back(y.copy(data=y.values - 1))


@pytest.mark.parametrize(
    ("fill", "expected"),
    [
        ("linear", [2, 2, 4, 6, 8, 8]),
        ("previous", [2, 2, 2, 2, 8, 8]),
        ("mean", [5, 2, 5, 5, 8, 5]),
        ("season", [8, 2, 8, 2, 8, 2]),
    ],
)
def test_filling(fill, expected):
    with pytest.warns(DataWarning, match="Filled 4 gaps"):
        c = marss.prepare([None, 2, None, None, 8, None], log=False, fill=fill, period=2)
    assert_array_equal(c[:, 0], expected)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (-COUNTS, {}, "'a' is -.* at time 1990-03-01, which has no log"),
        (COUNTS.assign(b=0), {}, "'b' has only zeros"),
        (COUNTS.assign(b=2), {"center": "zscore"}, "'b' is constant"),
        (COUNTS.values, {"season": True}, "period="),
        (COUNTS[:20], {"season": True}, "two whole cycles"),
        (COUNTS, {"zeros": "drop"}, "zeros must be"),
        (COUNTS, {"zeros": -1}, "zeros must be"),
        (COUNTS, {"center": "median"}, "center must be"),
        (COUNTS, {"fill": "spline"}, "fill must be"),
    ],
)
def test_bad_requests(y, options, message):
    with pytest.raises(DataError, match=message):
        marss.prepare(y, **options)


def test_built_covariates():
    c = marss.covariates(COUNTS[2:-3], COUNTS["b"], lags=[0, 2], harmonics=1, trend=True, ahead=3)
    angle = 2 * np.pi * MONTHS.month / 12
    expected = pd.DataFrame({"b": COUNTS["b"], "b lag 2": COUNTS["b"].shift(2)})
    expected = expected.assign(**{"sin 1": np.sin(angle), "cos 1": np.cos(angle)})[2:]
    expected["trend"] = np.arange(38) - 17.0
    assert_allclose(c, expected, atol=1e-12)
    assert list(c.series.values) == list(expected) and list(c.indexes["time"]) == list(MONTHS[2:])
    assert_array_equal(
        marss.covariates(COUNTS, dummies=True), pd.get_dummies(MONTHS.month).iloc[:, 1:]
    )
    assert np.linalg.matrix_rank(marss.covariates(COUNTS, harmonics=6)) == 11


def test_a_lag_needs_an_earlier_value():
    with pytest.raises(DataError, match=r"no value at time 1990-02-01.*1 step later"):
        marss.covariates(COUNTS, COUNTS["b"], lags=1)
    with pytest.warns(DataWarning, match="Filled 1 gap"):
        c = marss.covariates([5, 6, 7], [1, 2, 3], lags=1, fill="linear")
    assert c.values[:, 0].tolist() == [1, 1, 2]
