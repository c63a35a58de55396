"""`Result.to_xarray`, on runs of x ← (1 − rate)·x, which fail once x is negative."""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray

import optax_ell as oe

RATES, STARTS = [0.125, 0.5, 2.0], [1.0, 4.0]


def run(rate, start, every=4, record=lambda it: {"x": it.params, "value": it.num_steps}):
    fun = lambda x: x**2 / 2 + 0 * jnp.log(x)
    # The largest rate applies from step 5 on.
    schedule = lambda step: jnp.where((rate > 1) & (step < 5), 0.5, rate)
    options = {"max_steps": 10, "tol": 0.01, "record": record, "record_every": every}
    return oe.minimize(fun, start, optax.sgd(schedule), **options)


@pytest.fixture(scope="module")
def result():
    return jax.vmap(jax.vmap(run, (None, 0)), (0, None))(*map(np.array, (RATES, STARTS)))


def test_the_endings_by_value_and_a_failed_lane_is_the_worst(result):
    data = result.to_xarray(rate=RATES, start=STARTS).sel(start=1.0)
    assert data.status.values.tolist() == ["MAX_STEPS", "CONVERGED", "NON_FINITE"]
    assert data.success.values.tolist() == [False, True, False]
    assert data.num_steps.values.tolist() == [10, 7, np.inf] and not data.flat.any()
    np.testing.assert_allclose(data.grad_norm, [0.875**10, 0.5**7, np.inf], rtol=1e-6)
    np.testing.assert_allclose(data.value, data.grad_norm**2 / 2, rtol=1e-6)
    assert data[["status", "value"]].to_dataframe().shape[0] == 3


def test_the_trace_and_the_records_lie_along_their_steps(result, tmp_path):
    data = result.to_xarray(rate=RATES, start=STARTS)
    steps, inf = np.arange(11), np.inf
    traces = [0.875**steps, 0.5 ** steps.clip(max=7), np.where(steps <= 5, 0.5**steps, inf)]
    np.testing.assert_allclose(data.trace_grad_norm.sel(start=1.0), traces, rtol=1e-6)
    np.testing.assert_allclose(data.x, data.trace_grad_norm.sel(step=data.record_step))
    expected = [[0, 4, 8], [0, 4, 7], [0, 4, inf]]
    np.testing.assert_array_equal(data.record_value.sel(start=1.0), expected)
    data.to_netcdf(tmp_path / "sweep.nc")
    xarray.testing.assert_equal(xarray.load_dataset(tmp_path / "sweep.nc"), data)


def test_lanes_with_other_steps_and_records_of_any_shape():
    record = lambda it: jnp.full((2,), it.num_steps, "bfloat16")
    first = run(0.125, 1.0, 4, record)
    lanes = jax.tree.map(lambda *x: jnp.stack(x), first, run(0.125, first, 5, record))
    data = lanes.to_xarray(part=["first", "second"])
    assert data.record.dims == ("part", "record_step", "record_dim_0")
    for part, steps in (("first", [0, 4, 8]), ("second", [10, 15, 20])):
        own = data.record.sel(part=part, record_dim_0=0).dropna("record_step")
        assert own.values.tolist() == own.record_step.values.tolist() == steps
    assert data.trace_value.count("step").values.tolist() == [11, 11]
    assert first.to_xarray().step.values.tolist() == [*range(11)]


def test_a_lane_that_had_ended_repeats_its_last_point_after_a_resume():
    rates = np.array([0.5, 0.125])
    resumed = jax.vmap(run)(rates, jax.vmap(run)(rates, np.ones(2)))
    data = resumed.to_xarray(rate=rates)
    assert data.record_step.values.tolist() == [10, 14, 18]
    np.testing.assert_allclose(data.x, [[0.5**7] * 3, 0.875**data.record_step], rtol=1e-6)
    np.testing.assert_array_equal(data.trace_value.isel(step=-1), data.value)


def test_no_failed_lane_looks_quick_or_low(result):
    status = np.array([[1, 1], [3, 0], [2, 2]], "int32")
    late = dataclasses.replace(result, status=status, num_steps=np.minimum(status + 7, 9))
    data = late.to_xarray(rate=RATES, start=STARTS)
    assert np.isinf(data.num_steps).values.tolist() == (status > 1).tolist()
    last = data.sel(rate=2.0).isel(step=-1, record_step=-1)
    assert all(np.isinf(x).all() for x in last.values() if x.dtype.kind == "f")


def test_any_record_can_be_saved(tmp_path):
    record = lambda it: {
        "train/loss": it.value,
        "train_loss": it.value > 0,
        "key": jax.random.key(2**31 + 1),
        "z": it.params * 1j,
        "": jnp.zeros(0),
        "%": (it.params.astype(jnp.float8_e4m3fn),),
    }
    data = run(0.125, 1.0, 4, record).to_xarray()
    names = "train_loss", "record_train_loss", "key", "z_real", "z_imag", "record_%_0"
    assert {name for name, x in data.items() if "record_step" in x.dims} == {*names}
    assert data.key.values[0].tolist() == [0, 2**31 + 1]
    data.to_netcdf(tmp_path / "run.nc")
    xarray.testing.assert_equal(xarray.load_dataset(tmp_path / "run.nc"), data)


def test_estimates_are_marked_and_a_trace_is_optional(result):
    lane = dataclasses.replace(result[0, 0], stochastic=True)
    assert "mini-batch" in lane.to_xarray().trace_value.long_name
    assert not result[0, 0].to_xarray().value.attrs
    assert not dataclasses.replace(lane, trace=None).to_xarray().dims


def test_bad_input_is_named(result, monkeypatch):
    for axes in ({"rate": RATES}, {"start": STARTS, "rate": RATES}):
        with pytest.raises(ValueError, match=r"lanes \(3, 2\).*every lane axis"):
            result.to_xarray(**axes)
    with pytest.raises(ValueError, match=r"'step'.*Rename"):
        result.to_xarray(step=RATES, start=STARTS)
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda x: x.to_xarray(rate=RATES, start=STARTS))(result)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"\[xarray\]"):
        result.to_xarray(rate=RATES, start=STARTS)
