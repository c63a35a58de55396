"""`result[index]` picks lanes as NumPy would, and makes a result no sequence."""

import collections.abc
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_ell as oe
from tests.helpers import assert_trees_close, half_square

STARTS = np.arange(1.0, 49.0, dtype="float32").reshape(2, 3, 4, 2)


def run(start):
    optimizer, record = oe.ell_gd(oe.Constant(2)), lambda it: it.params
    return oe.minimize(half_square, start, optimizer, max_steps=2, tol=0, record=record)


@pytest.fixture(scope="module")
def sweep():
    return jax.vmap(jax.vmap(jax.vmap(run)))(STARTS)


@pytest.mark.parametrize(
    "index",
    [
        -1,
        (1, 2, -4),
        (),
        np.s_[:, ::-2],
        np.s_[..., 1],
        np.s_[None, 0, ..., None],
        np.s_[5:],
        [1, 1, 0],
        np.s_[[0, 1], :, [3, 2]],
        STARTS[..., 0] % 3 == 0,
        np.s_[:, np.array([True, False, True])],
    ],
    ids=lambda index: " ".join(str(index).split())[:40],
)
def test_lanes_are_picked_as_numpy_picks_them(sweep, index):
    picked = jax.device_get(sweep)[index]
    starts = np.stack([STARTS[..., 0][index], STARTS[..., 1][index]], -1)
    assert picked.status.shape == starts.shape[:-1]
    np.testing.assert_array_equal(picked.params, starts / 4, strict=True)
    path = np.stack([starts, starts / 2, starts / 4], -2)
    np.testing.assert_array_equal(picked.trace.records, path, strict=True)


def test_jax_arrays_serve_as_indices(sweep):
    last = sweep[jnp.unravel_index(jnp.argmax(sweep.value), (2, 3, 4))]
    assert isinstance(last.params, jax.Array) and last.message.startswith("The steps")
    np.testing.assert_array_equal(last.params, STARTS[1, 2, 3] / 4)
    assert jax.device_get(sweep)[~sweep.success].status.shape == (24,)
    assert jax.device_get(sweep)[jnp.array([1])].status.shape == (1, 3, 4)
    assert_trees_close(jax.jit(lambda result: result[1, 2, 3])(sweep), last, rtol=0)


@pytest.mark.parametrize(
    "index", [2, -3, (0, 0, 0, 0), (0, [1, 3]), np.int32(9), np.ones(3, bool), 0.5], ids=str
)
def test_an_index_beyond_the_lanes_raises(sweep, index):
    with pytest.raises(IndexError, match=r"lanes \(2, 3, 4\)"):
        sweep[index]


def test_what_cannot_be_picked_is_named(sweep):
    with pytest.raises(IndexError, match="out of bounds"):
        sweep[jnp.array(2)]
    with pytest.raises(IndexError, match="single run"):
        sweep[1, 2, 3][0]
    with pytest.raises(TypeError, match=r"`result\.params`"):
        sweep["params"]
    with pytest.raises(TypeError, match="traced `index`"):
        jax.jit(lambda i: sweep[i])(0)
    with pytest.raises(ValueError, match="`out_axes`"):
        dataclasses.replace(sweep, params=sweep.params.T)[0]


def test_a_result_is_still_no_sequence(sweep):
    for use in (iter, len, reversed, lambda result: 1 in result):
        with pytest.raises(TypeError):
            use(sweep)
    assert not isinstance(sweep, collections.abc.Iterable | collections.abc.Sequence)
    assert sweep and np.ndim(sweep) == 0 and np.asarray(sweep).item() is sweep
    assert np.array([sweep, sweep]).shape == (2,)
    assert_trees_close(pickle.loads(pickle.dumps(sweep)), sweep, rtol=0)
