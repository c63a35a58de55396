"""What `data` and `args` may hold, and auxiliary outputs of micro-batches."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import io_callback, sparse

import optax_ell as oe
from tests.helpers import assert_trees_close

X = np.linspace(-1, 1, 20)
# An index out of order, so that a lookup by label would show.
FRAME = pd.DataFrame({"x": X, "y": 3 * X + X**2}, index=np.arange(20)[::-1] * 7)


def fit(fun, data, **options):
    options |= {"key": jax.random.key(0), "batch_size": 6, "max_steps": 5}
    return oe.minimize_stochastic(fun, 0.0, optax.sgd(0.5), data, **options)


def by_name(w, rows):
    return jnp.mean((w * rows["x"] - rows["y"]) ** 2)


def test_a_data_frame_is_a_matrix_and_its_items_are_columns():
    expected = fit(by_name, {name: x.to_numpy() for name, x in FRAME.items()}).params
    as_matrix = lambda w, rows: jnp.mean((w * rows[:, 0] - rows[:, 1]) ** 2)
    assert_trees_close(fit(by_name, dict(FRAME.items())).params, expected)
    assert_trees_close(fit(as_matrix, FRAME.assign(dummy=X > 0)).params, expected)
    with pytest.raises(TypeError, match=r"dict\(frame.items\(\)\)"):
        fit(by_name, FRAME)


def test_pandas_in_args_reaches_fun_as_it_is():
    def fun(w, x, y):
        assert x is FRAME and y is shuffled
        return w * (x["x"] * y).sum()

    shuffled = FRAME["y"].sort_values(ascending=False)
    expected = pytest.approx(X @ (3 * X + X**2))
    assert value_at_one(fun, FRAME, shuffled) == expected
    stochastic = fit(lambda w, _, *args: fun(w, *args), X, args=(FRAME, shuffled))
    assert stochastic.grad_norm == expected
    with pytest.raises(TypeError, match="to_numpy") as caught:
        value_at_one(lambda w, y: jnp.sum(y) * w, shuffled)
    assert repr(caught.value.__cause__) in str(caught.value)


def test_the_same_labels_in_another_order_are_refused_in_data():
    x, y = FRAME["x"], FRAME["y"].sort_index()
    with pytest.raises(ValueError, match=r"`data\['x'\]` and `data\['y'\]`.*another order"):
        fit(by_name, {"x": x, "y": y})
    expected = fit(by_name, dict(FRAME.items())).params
    for same in (y.loc[x.index], FRAME["y"].reset_index(drop=True)):
        assert fit(by_name, {"x": x, "y": same}).params == expected


def test_a_column_that_is_not_numeric_is_named():
    with pytest.raises(TypeError, match=r"`data\['city'\]`.*get_dummies"):
        fit(by_name, FRAME.assign(city="Oslo"))


def test_pandas_is_not_imported():
    code = "import sys, optax_ell; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("aux", [lambda rows: rows, lambda rows: jax.random.key(0)])
def test_micro_batches_refuse_an_aux_that_has_no_mean(aux):
    fun = lambda w, rows: (jnp.mean((w - rows) ** 2), aux(rows))
    with pytest.raises(ValueError, match="`microbatch_size` averages `aux`"):
        fit(fun, X, has_aux=True, microbatch_size=3)


def test_micro_batches_average_an_aux_of_their_own_size():
    fun = lambda w, rows: (jnp.mean((w - rows) ** 2), jnp.mean(rows) * jnp.arange(4.0))
    whole, parts = (fit(fun, X, has_aux=True, microbatch_size=n) for n in (None, 4))
    assert_trees_close(parts.aux, whole.aux, atol=1e-6)


def value_at_one(fun, *args):
    return oe.minimize(fun, 1.0, optax.sgd(1), max_steps=0, tol=0, args=args).value


def test_columns_that_share_a_label_are_all_kept():
    twins = pd.DataFrame(np.c_[X + 1, X + 5], columns=["x", "x"])
    fun = lambda w, rows: w * jnp.mean(rows[:, 1] - rows[:, 0])
    assert fit(fun, twins).grad_norm == pytest.approx(4)


WIDE = np.array([1, 2, 6]) * 10**9
MISREAD = {
    "masked entries.*filled": np.ma.masked_equal([12.0, -999, 12], -999),
    "beyond 32 bits.*astype": WIDE,
    "beyond 32 bits.*x64": -WIDE,
    "beyond 32 bits": WIDE.astype("uint64"),
    "quantity.*astype.*id.*unique": pd.Series(WIDE),
    "floats would merge": pd.Series([None, 1, 2**53 + 1], dtype="Int64"),
}


@pytest.mark.parametrize("said", MISREAD)
def test_an_array_that_would_be_misread_is_named_wherever_it_sits(said):
    tree, fun = {"a": np.ones(3), "b": [MISREAD[said]]}, lambda w, *_: w**2
    with pytest.raises(ValueError, match=rf"`data\['b'\]\[0\]`.*{said}"):
        fit(fun, tree)
    for call in (
        lambda args: fit(fun, X, args=args),
        lambda args: oe.minimize(fun, 0.0, args=args),
        lambda args: oe.estimate_ell(fun, 0.0, key=jax.random.key(0), args=args),
    ):
        with pytest.raises(ValueError, match=rf"`args\[1\]\['b'\]\[0\]`.*{said}"):
            call((1.0, tree))


@pytest.mark.slow
def test_an_empty_mask_and_integers_that_fit_are_read():
    fun = lambda w, rows: jnp.mean((w - rows) ** 2) / 2
    rows = np.array([-(2**31), 5, 2**31 - 1])
    expected = fit(fun, rows.astype("float32")).params
    for same in (rows, np.ma.masked_equal(rows, -999)):
        assert fit(fun, same).params == expected
        assert value_at_one(lambda w, x: w * x[1], same) == 5
    with jax.enable_x64(True):
        assert value_at_one(lambda w, x: w * x.mean(), WIDE) == pytest.approx(3e9)


def test_wide_integers_in_tables_and_scalars_are_refused_and_their_codes_are_not():
    frame = pd.DataFrame({"x": np.ones(3), "y": WIDE})
    with pytest.raises(ValueError, match=r"`data\['y'\]`.*32 bits"):
        fit(by_name, frame)
    for arg, place in (frame, r"\['y'\]"), (WIDE[2], ""), (pd.Index(WIDE), ""):
        with pytest.raises(ValueError, match=rf"`args\[0\]{place}`.*32 bits"):
            value_at_one(lambda w, _: w, arg)
    shops = frame.assign(y=pd.Categorical(WIDE))
    assert value_at_one(lambda w, d: jnp.sum(w * d.y.cat.codes.values), shops) == 3
    with pytest.raises(ValueError, match=r"`data\['y'\]`.*32 bits"):
        fit(by_name, shops)


@pytest.mark.slow
def test_sparse_rows_are_drawn_whole_or_refused():
    dense = np.float32(np.tile([[1, 0, 2], [0, 1, 0]], (5, 1)))
    fun = lambda w, rows: jnp.sum((w - rows @ jnp.ones(3)) ** 2) / 2 / rows.shape[0]
    by_rows = sparse.BCOO.fromdense(dense, n_batch=1)
    assert_trees_close(fit(fun, by_rows).params, fit(fun, dense).params)
    for kind in (sparse.BCOO.fromdense, sparse.BCSR.fromdense, scipy.sparse.csr_array):
        with pytest.raises(TypeError, match=r"`data\[1\]` is a sparse.*n_batch=1"):
            fit(fun, (dense, kind(dense)))
    assert value_at_one(fun, sparse.BCOO.fromdense(dense)) == pytest.approx(1)


RNG = np.random.default_rng(0)


def numpy_rows(key=None, size=6):
    return [RNG.normal(size=size).astype("float32")]


def trace(sampler):
    return jax.eval_shape(
        lambda: fit(lambda w, rows: jnp.mean((w - rows[0]) ** 2), sampler)
    )


@pytest.mark.parametrize(
    "sampler",
    [
        numpy_rows,
        jax.jit(lambda key: numpy_rows(jax.random.split(key))),
        lambda key, n: [numpy_rows()[0] + jax.random.normal(key, (n,))],
        lambda key, n: [RNG.normal() * jax.random.normal(key, (n,))],
        lambda key, n: [jnp.roll(jnp.arange(1e3), int(RNG.integers(1e3)))[:n]],
        lambda key: jax.pure_callback(numpy_rows, [jnp.zeros(6)]),
    ],
)
def test_a_sampler_that_draws_another_batch_from_the_same_key_is_refused(sampler):
    with pytest.raises(ValueError, match=r"another batch from the same key.*jax.random"):
        trace(sampler)


@pytest.mark.parametrize(
    "sampler",
    [
        lambda key: [jax.random.normal(key, (6,)), np.ones(6)],
        lambda key: [np.full(6, np.nan)],
        lambda key: [jax.nn.relu(jax.random.normal(jax.random.key(1), (6,)))],
        lambda key: io_callback(lambda: numpy_rows(), [jnp.zeros(6)]),
        lambda key: jax.pure_callback(numpy_rows, [jnp.zeros(6)], jax.random.key_data(key)),
    ],
)
def test_a_constant_batch_and_a_callback_are_samplers(sampler):
    assert trace(sampler).stochastic


def test_the_test_of_tol_takes_sorted_rows_in_a_shuffled_order():
    lengths = jnp.repeat(jnp.array([2, 20]), 128)[:, None]
    real = jnp.arange(20)[None] < lengths
    data = jnp.where(real & (lengths == 2), 1.0, 0.0), real
    loss = lambda m, b: jnp.mean((m - b[0]) ** 2 / 2, where=b[1])
    options = {"key": jax.random.key(0), "batch_size": 64, "max_steps": 2000, "tol": 1e-2}
    result = oe.minimize_stochastic(loss, 1.0, optax.sgd(0.005), data, **options)
    assert result.success and result.params == pytest.approx(1 / 11, abs=0.02)
