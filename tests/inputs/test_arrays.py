import datetime
from collections import OrderedDict

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxopt_fr as jo
from jaxopt_fr.inputs.arguments import read_bounds, read_stack, read_start
from jaxopt_fr.inputs.arrays import as_array, as_arrays, real_parts
from tests.support.problems import close

MASKED = np.ma.masked_equal([1, -999, 3], -999)
WITH_A_GAP = [
    MASKED,
    list(MASKED),
    pd.Series([1, None, 3]),
    pd.Series([1, None, 3], dtype="Int64"),
    pd.Series([1, pd.NA, 3], dtype=object),
    pd.array([1, None, 3], dtype="Float64"),
    [1, pd.NA, 3],
]
DAYS = pd.date_range("2020-01-01", periods=3)
TIMES = [
    DAYS,
    DAYS.to_numpy(),
    list(DAYS),
    DAYS.tz_localize("UTC").to_series(),
    DAYS.to_period(),
    pd.Series(DAYS - DAYS[0]),
    pd.DataFrame({"t": DAYS, "y": 1.0}),
    [datetime.timedelta(days=1)],
    np.timedelta64(1, "D"),
]


@pytest.mark.parametrize("value", WITH_A_GAP)
def test_a_gap_is_kept_or_refused_by_name(value):
    np.testing.assert_array_equal(as_arrays({"y": value}, "data", gap=np.nan)["y"], [1, np.nan, 3])
    np.testing.assert_array_equal(as_array([value, value], "data", gap=0.0), [[1, 0, 3]] * 2)
    if any(entry is np.ma.masked for entry in value):
        with pytest.raises(ValueError, match=r"`x0` has a masked value"):
            read_start(value)
    else:
        np.testing.assert_array_equal(read_start(value)[1], [1, np.nan, 3])
    lower, _ = read_bounds((value, None), read_start(np.zeros(3))[0])
    assert lower.tolist() == [1, -np.inf, 3]


@pytest.mark.parametrize(
    "call",
    [
        lambda: jo.least_squares(lambda p, y: p - y, 1.0, (MASKED,)),
        lambda: jo.least_squares(lambda p: p - MASKED, 1.0),
        lambda: jo.least_squares(lambda p: MASKED - p, 1.0),
        lambda: jo.multistart(lambda x: jo.minimize(jnp.cos, x), MASKED),
        lambda: jo.solve_lp(MASKED, bounds=(0, 1)),
    ],
)
def test_the_value_under_a_mask_is_never_used(call):
    with pytest.raises((TypeError, ValueError), match="masked"):
        call()


@pytest.mark.parametrize("value", TIMES)
def test_dates_and_durations_need_a_unit(value):
    for read in (as_array, read_start):
        with pytest.raises(TypeError, match=r"`t` holds dates.*unit.*timedelta64"):
            read(value, "t")


@pytest.mark.parametrize(
    "build",
    [
        lambda a: [a, 0.0],
        lambda a: {"k": [[a, 0], [1, a]], "c": a},
        lambda a: [np.ones(2), [a, a]],
        lambda a: (a, [1, a]),
    ],
)
def test_a_list_has_one_shape_in_and_out_of_jit(build):
    def there_and_back(tree):
        layout, vector = read_start(tree)
        return layout.unflatten(vector)

    plain = there_and_back(build(2.0))
    chex.assert_trees_all_equal(plain, jax.jit(lambda a: there_and_back(build(a)))(2.0))
    chex.assert_trees_all_equal(plain, jax.jit(there_and_back)(build(2.0)))


def test_a_boolean_array_is_no_variable():
    mask = np.array([True, False])
    layout, start = read_start({"w": np.ones(2), "mask": mask})
    chex.assert_trees_all_equal(layout.unflatten(2 * start), {"w": np.full(2, 2.0), "mask": mask})
    assert layout == read_start({"w": np.ones(2), "mask": mask.copy()})[0]
    assert layout != read_start({"w": np.ones(2), "mask": ~mask})[0]
    assert read_start(mask)[1].tolist() == [1, 0]
    layout, rows = read_stack({"w": np.ones((3, 2)), "mask": np.stack([mask] * 3)}, "starts")
    assert layout.unflatten(rows[0])["mask"].dtype == bool


@pytest.mark.exhaustive
def test_a_mask_passes_through_a_solve_and_a_saved_fit(tmp_path):
    start = {"w": np.ones(2), "mask": np.array([True, False])}

    def model(p):
        return jnp.tile(jnp.where(p["mask"], p["w"], -p["w"]), 2)

    def solve(p):
        return jo.least_squares(lambda p: model(p) - 2, p)

    stacked = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), start)
    fit = jo.calibrate(model, [1, 1, 3, 3], start, starts=stacked)
    fit.save(tmp_path / "fit")
    loaded = jo.load_fit(tmp_path / "fit", model)
    assert fit.names == loaded.names == ["w[0]", "w[1]"] and fit.summary() == loaded.summary()
    best = jo.multistart(solve, stacked).best
    for x in (solve(start).x, jax.jit(solve)(start).x, best.x, fit.params, loaded.params):
        np.testing.assert_allclose(x["w"], [2, -2])
        assert x["mask"].dtype == bool and x["mask"].tolist() == [True, False]


@pytest.mark.slow
def test_a_complex_residual_has_two_parts():
    z = np.array([1 + 2j, 3 - 1j, -1j])
    found = jo.least_squares(lambda p: p[0] + 1j * p[1] - z, np.zeros(2))
    close(found.x, [z.mean().real, z.mean().imag])
    close(found.fun, np.sum(np.abs(z - z.mean()) ** 2) / 2)
    close(jo.root(lambda p: (p[0] + 1j * p[1]) ** 2 - 2j, np.array([2, 0.5])).x, [1, 1])
    assert np.isnan(real_parts(np.array([np.nan + 0j]))).all()
    with pytest.raises(TypeError, match="complex"):
        jo.minimize(lambda x: x * 1j, 1.0)


def test_a_fixed_point_matches_entries_by_name():
    found = jo.fixed_point(lambda p: OrderedDict(b=p["b"] / 2 + 2, a=p["a"] / 2), {"a": 1, "b": 1})
    close([found.x["a"], found.x["b"]], [0, 4])
    with pytest.raises(ValueError, match="keys of `x0`"):
        jo.fixed_point(lambda p: {"a": p["a"], "c": p["b"]}, {"a": 1, "b": 1})
