"""Programs written against a release, and the files that it saved, keep working."""

import json

import pytest
import xarray as xr
from numpy.testing import assert_allclose
from released import CALLS, RECORD, outcome, result, surface

import marss

pytestmark = pytest.mark.filterwarnings("ignore::marss.MarssWarning")

RELEASED = json.loads(RECORD.read_text())
# Defaults that now follow the size of the model. For all but large ones they are as they were.
BY_SIZE = {("marss.dfa", "max_iter"), ("marss.fit_many", "max_iter")}
# What was wrong in the release: gaps shrank the first two, and a share's limit was -inf.
CORRECTED = {("residuals", "autocorrelation"), ("residuals", "autocorrelation_se")}
CORRECTED |= {("shares", "lower"), ("shares", "upper")}


def test_every_name_argument_default_and_flag_stands():
    now = surface()
    for name, arguments in RELEASED.items():
        if name in CALLS:
            continue
        assert name in now
        assert (arguments is None) == (now[name] is None), name
        ours = {one[0]: (place, *one[1:]) for place, one in enumerate(now[name] or ())}
        for place, (argument, kind, default) in enumerate(arguments or ()):
            if not kind.startswith("VAR_"):
                at, kind_now, default_now = ours.pop(argument)
                assert kind == "KEYWORD_ONLY" or (at, kind_now) == (place, kind), (name, argument)
                assert default in (None, default_now) or (name, argument) in BY_SIZE, name
        assert all(default or kind.startswith("VAR_") for _, kind, default in ours.values()), name


@pytest.mark.parametrize("name", CALLS)
def test_results_keep_their_layout_and_numbers(name):
    then, now = RELEASED[name], outcome(name)
    assert now["type"] == then["type"]
    # On another processor, rounding ends a search elsewhere, and resampling picks other draws.
    tolerance = 0.15 if name.startswith("posterior") else 2e-3
    for key, (layout, numbers) in then["parts"].items():
        assert now["parts"][key][0] == layout, key
        if (name.partition(": ")[2], key) not in CORRECTED:
            assert_allclose(now["parts"][key][1], numbers, tolerance, tolerance, err_msg=key)


@pytest.mark.parametrize("kind", ["var", "factors", "lagged"])
def test_every_kind_of_version_1_file_opens_whole(kind):
    path = RECORD.with_name(f"{kind}_version_1.nc")
    loaded, fresh = marss.load(path), result(kind)
    assert type(loaded) is type(fresh) and loaded.loglik == pytest.approx(fresh.loglik)
    with xr.open_dataset(path, engine="scipy") as file:
        assert file.attrs["marss_format_version"] == 1
        for letter, matrix in loaded.params.items():
            assert_allclose(matrix, file[letter], 1e-9, 1e-12)
    xr.testing.assert_allclose(loaded.residuals().residual, fresh.residuals().residual, atol=2e-3)
