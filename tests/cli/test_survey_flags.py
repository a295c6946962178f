"""Catch tables by flags."""

import numpy as np
import pandas as pd
import pytest

from marss.cli import main

LONG = "--time year --series species --value n --absent zero --method least-squares --out o"


@pytest.fixture
def survey(tmp_path, monkeypatch):
    """Two tows a year, as catches and hauls and as one wide table."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    wide = pd.DataFrame({"tow": range(60), "year": np.repeat(range(1990, 2020), 2)})
    wide = wide.assign(station=["A", "B"] * 30, minutes=rng.integers(5, 30, 60))
    wide["temp"] = rng.normal(10, 1, 60).round(2)
    wide[["tow", "year", "station", "minutes", "temp"]].to_csv("hauls.csv", index=False)
    for species, mean in (("pike", 3), ("perch", 2), ("roach", 9), ("eel", 0.2)):
        wide[species] = rng.poisson(mean, 60)
    wide.to_csv("wide.csv", index=False)
    long = wide.melt("tow", ["pike", "perch", "roach", "eel"], "species", "n")
    long[long["n"] > 0].to_csv("catch.csv", index=False)
    return wide


@pytest.mark.parametrize(
    "source",
    [
        f"catch.csv --join hauls.csv --commonest 2 {LONG}",
        "wide.csv --time year --columns hunters,roach --method least-squares --out o",
    ],
)
def test_the_fit_is_of_catch_per_effort(survey, capsys, source):
    flags = "--effort minutes --lump hunters=pike,perch --covariates temp --log"
    assert main(["fit", *source.split(), *flags.split()]) == 0
    assert "per unit of 'minutes'" in capsys.readouterr().err
    total = survey.assign(hunters=survey["pike"] + survey["perch"]).groupby("year").sum()
    got = pd.read_csv("o/prepared.csv")
    for name in ("hunters", "roach"):
        np.testing.assert_allclose(got[name], np.log(total[name] / total["minutes"]))


def test_a_fit_takes_one_site(survey, capsys):
    command = f"fit catch.csv --join hauls.csv --site station {LONG}".split()
    assert main(command) == 1
    assert "--where 'station=A'" in capsys.readouterr().err
    assert main([*command, "--where", "station=B"]) == 0
    assert pd.read_csv("o/prepared.csv")["pike"].tolist() == survey["pike"][1::2].tolist()
