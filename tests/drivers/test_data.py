"""pandas objects as data, and auxiliary outputs of micro-batches."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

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


def test_a_data_frame_works_by_name_and_as_a_matrix():
    expected = fit(by_name, {name: x.to_numpy() for name, x in FRAME.items()}).params
    as_matrix = lambda w, rows: jnp.mean((w * rows[:, 0] - rows[:, 1]) ** 2)
    assert_trees_close(fit(by_name, FRAME).params, expected)
    assert_trees_close(fit(as_matrix, FRAME).params, expected)


def test_pandas_in_args():
    fun = lambda w, x, y: jnp.mean((x @ w - y) ** 2)
    args = FRAME[["x"]], FRAME["y"]
    result = oe.minimize(fun, jnp.zeros(1), optax.sgd(1.0), tol=1e-5, args=args)
    np.testing.assert_allclose(result.params, 3, rtol=1e-4)


def test_a_column_that_is_not_numeric_is_named():
    with pytest.raises(TypeError, match=r"`data`.*'city'.*get_dummies"):
        fit(by_name, FRAME.assign(city="Oslo"))
    with pytest.raises(TypeError, match=r"`args`.*'city'"):
        oe.minimize(lambda w, x: jnp.sum(w * x), 0.0, args=(FRAME.assign(city="Oslo"),))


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


def test_an_index_that_may_mean_a_row_or_a_column_is_refused():
    frame = pd.DataFrame(np.c_[X, 3 * X])
    with pytest.raises(ValueError, match=r"`args`.*labels \[0, 1\]"):
        oe.minimize(lambda w, d: jnp.mean((w * d[0] - d[1]) ** 2), 0.0, args=(frame,))
    with pytest.raises(ValueError, match=r"`data`.*labels \[0, 1\]"):
        fit(lambda w, d: jnp.mean((w * d[0] - d[1]) ** 2), frame)


def value_at_one(fun, *args):
    return oe.minimize(fun, 1.0, optax.sgd(1), max_steps=0, tol=0, args=args).value


def test_columns_that_share_a_label_are_all_kept():
    twins = pd.DataFrame(np.c_[X + 1, X + 5], columns=["x", "x"])
    assert value_at_one(
        lambda w, d: w * jnp.mean(d.T @ (w + 0 * X)), twins
    ) == pytest.approx(60)


def test_series_pair_up_by_position_and_keep_their_methods():
    a, b = pd.Series([1.0, 2.0], index=[0, 1]), pd.Series([10.0, 20.0], index=[1, 0])
    assert value_at_one(lambda w, a, b: w * (a * b).to_numpy().sum(), a, b) == 50
    assert value_at_one(lambda w, d: w * d.index.to_numpy().sum(), FRAME) == 7 * 190
