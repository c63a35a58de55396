"""Inputs that could be misread get an error that says what to write."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import optax_ell as oe
from tests.helpers import half_square

KEY = jax.random.key(0)


def clipped_start(start, bounds=None, fun=half_square):
    return oe.minimize(fun, start, optax.sgd(1), bounds=bounds, max_steps=0, tol=0).params


@pytest.mark.parametrize("kind", [tuple, list])
def test_two_pairs_for_two_parameters_show_both_readings(kind):
    start, pairs = kind([2.0, -1.0]), (kind([0, None]), kind([1, None]))
    with pytest.raises(ValueError, match="SciPy's reading") as caught:
        clipped_start(start, pairs)
    _, ours, scipys = re.findall(r"`bounds=(.*?)`", str(caught.value))
    assert clipped_start(start, eval(ours)) == kind([1, -1])
    assert clipped_start(start, eval(scipys)) == kind([2, 1])


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (((0, None), (None, -2)), (2, -2)),  # The readings agree.
        (((0, 0), (1, 1)), (1, 0)),  # SciPy's would fix everything.
        (((3, 0), (4, 5)), (3, 0)),  # SciPy's would cross.
    ],
)
def test_two_pairs_with_one_reading_are_silent(bounds, expected):
    assert clipped_start((2.0, -1.0), bounds) == expected


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["bare", "traced"])
def test_small_bounds_round_to_the_dtype_and_keep_zero_where_it_was(wrap):
    start = jnp.array([1, -1, 1, -1, 1], "float16")
    lower = np.float32([0, -1e-5, 0, 1e-12, -1])
    upper = np.float32([1e-5, 0, 1e-12, 1, -1e-12])
    least = np.finfo("float16").smallest_subnormal
    np.testing.assert_array_equal(
        wrap(lambda bounds: clipped_start(start, bounds))((lower, upper)),
        np.float16([1e-5, -1e-5, 0, least, -least]),
    )


@pytest.mark.parametrize("start", [0, [0, 0], [0, 0.5], np.arange(2), {"a": 1, "b": 2}])
def test_an_integer_start_is_silent(start):
    assert all(x.dtype == "float32" for x in jax.tree.leaves(clipped_start(start)))


@pytest.mark.parametrize(
    "call",
    [
        oe.minimize,
        lambda fun, start: oe.estimate_ell(fun, start, key=KEY),
        lambda fun, start: oe.measure_curvature(fun, start, key=KEY),
        lambda fun, start: oe.minimize_stochastic(
            fun, start, optax.sgd(1), np.ones(2), key=KEY, batch_size=1, max_steps=1
        ),
    ],
)
def test_an_integer_beside_floats_and_a_change_in_place_are_refused(call):
    start = {"w": jnp.zeros(2), "group": jnp.array([0, 1, 1])}
    with pytest.raises(TypeError, match=r"`params\['group'\]`.*`args`"):
        call(lambda p, *_: jnp.sum(p["w"][p["group"]] ** 2), start)
    with pytest.raises(TypeError, match=r"`params\['degree'\]`.*fitted.*`args`"):
        call(lambda p, *_: p["a"] ** p["degree"], {"a": 1.0, "degree": 2})

    rngs, x = nnx.Rngs(0), np.eye(2, dtype="float32")
    model = nnx.Sequential(nnx.BatchNorm(2, rngs=rngs), nnx.Linear(2, 1, rngs=rngs))
    with pytest.raises(ValueError, match=r"in place.*Model state"):
        call(lambda model, *_: jnp.sum(model(x) ** 2), model)
    with pytest.raises(ValueError, match="in place"):
        call(lambda p, *_: p.setdefault("sum", p["w"].sum()), {"w": jnp.zeros(2)})


def test_a_mutable_array_is_read_afresh_or_refused_with_the_remedy():
    ref = jax.new_ref(jnp.array(0.0))
    fun = lambda x, *_: (x - ref[...]) ** 2
    for target in (3.0, 5.0):
        ref[...] = target
        assert oe.minimize(fun, 0.0, tol=1e-4).params == pytest.approx(target, abs=1e-4)
    options = {"key": KEY, "batch_size": 1, "max_steps": 1}
    for call in (
        lambda: oe.minimize(fun, 0.0),
        lambda: oe.minimize(fun, 0.0, optax.sgd(0.5), tol=0),
        lambda: oe.minimize_stochastic(fun, 0.0, optax.sgd(0.5), np.ones(2), **options),
    ):
        with pytest.raises(TypeError, match=r"`jax.new_ref`.*args=\(ref\[\.\.\.\],\)"):
            call()
