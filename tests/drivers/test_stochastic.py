import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import optax_ell as oe
from tests.helpers import Counted, assert_trees_close

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 3)).astype("float32")
DATA = {"x": X, "y": (X @ [1, -2, 3] + 0.1 * RNG.normal(size=60)).astype("float32")}
SGD = oe.ell_sgd(oe.Affine(2, 0.1), ratio=1.0)


def squares(w, batch):
    return jnp.mean((batch["x"] @ w - batch["y"]) ** 2) / 2


def sampler(key, size):
    x = jax.random.normal(key, (size, 3))
    return {"x": x, "y": x @ jnp.array([1.0, -2.0, 3.0])}


def run(**change):
    call = {"fun": squares, "params": jnp.zeros(3), "optimizer": SGD, "data": DATA}
    call |= {"key": jax.random.key(0), "batch_size": 8, "max_steps": 20}
    return oe.minimize_stochastic(**(call | change))


def batches(num_rows, **options):
    """The row numbers of every batch."""
    return run(
        fun=lambda w, rows: (w.sum(), rows),
        data=np.arange(num_rows),
        has_aux=True,
        record=lambda it: it.aux,
        **options,
    ).trace.records


def test_it_reaches_the_least_squares_solution():
    result = run(batch_size=64, max_steps=300)
    np.testing.assert_allclose(result.params, np.linalg.lstsq(X, DATA["y"])[0], atol=0.02)
    assert "mini-batch estimates" in repr(result)


def test_rows_are_drawn_independently_and_uniformly():
    rows = np.asarray(batches(5, batch_size=2, max_steps=2000)).ravel()
    pairs = np.bincount(5 * rows[:-1] + rows[1:], minlength=25)
    assert stats.chisquare(pairs).pvalue > 0.01


@pytest.mark.parametrize("num_rows", [12, 14])
def test_shuffled_epochs_repeat_no_row(num_rows):
    epochs = batches(num_rows, batch_size=4, max_steps=29, shuffle=True).reshape(10, 12)
    assert all(len(set(epoch)) == 12 for epoch in epochs.tolist())
    assert len({tuple(epoch) for epoch in epochs.tolist()}) == 10
    assert set(np.ravel(epochs)) == set(range(num_rows))


def test_the_key_determines_the_run():
    new, old, other = jax.random.key(1), jax.random.PRNGKey(1), jax.random.key(2)
    assert_trees_close(run(key=new), run(key=old), rtol=0)
    assert not np.allclose(run(key=new).params, run(key=other).params)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": optax.adam(0.1)},
        {"shuffle": True},
        {"data": sampler},
        {"data": lambda key: sampler(key, 8)},
        {"best_by": lambda it: it.grad_norm, "tol": 1.0, "check_every": 4},
    ],
)
def test_a_resumed_run_equals_one_long_run(options):
    long = run(max_steps=20, **options)
    resumed = run(params=run(max_steps=9, **options), max_steps=11, **options)
    for field in ("params", "value", "num_steps", "status", "opt_state", "best"):
        assert_trees_close(getattr(resumed, field), getattr(long, field), rtol=1e-6)
    np.testing.assert_allclose(resumed.trace.value, long.trace.value[9:], rtol=1e-6)


def test_fun_gets_a_fresh_key_that_leaves_the_batches_alone():
    result = run(
        fun=lambda w, rows, key, c: (c * w.sum(), (rows, jax.random.uniform(key))),
        data=np.arange(9),
        args=(2.0,),
        has_aux=True,
        has_key=True,
        record=lambda it: it.aux,
    )
    rows, noise = result.trace.records
    assert len(set(noise.tolist())) == 21
    np.testing.assert_array_equal(rows, batches(9))


@pytest.mark.slow
@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("size", [4, 7])
def test_micro_batches_give_the_same_run(size, shuffle):
    options = {"batch_size": 20, "shuffle": shuffle, "has_aux": True}
    options["fun"] = lambda w, batch: (squares(w, batch), batch["y"].mean())
    assert_trees_close(run(microbatch_size=size, **options), run(**options), 1e-4, 1e-6)


@pytest.mark.slow
def test_a_line_search_sees_the_batch_of_its_step():
    search = optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20))
    whole, cut = run(optimizer=search), run(optimizer=search, microbatch_size=3)
    np.testing.assert_allclose(whole.params, [1, -2, 3], atol=0.2)
    np.testing.assert_allclose(cut.params, whole.params, rtol=1e-4)


@pytest.mark.parametrize("data", [DATA, sampler])
def test_micro_batches_bound_memory(data):
    huge = lambda: run(data=data, batch_size=10**8, microbatch_size=100)
    assert jax.jit(huge).lower().compile().memory_analysis().temp_size_in_bytes < 10**5


def test_lucky_batches_are_not_convergence():
    rows = np.append(np.zeros(19), 1).astype("float32")
    fun = lambda w, rows: jnp.mean(rows) * jnp.sum((w - 1) ** 2)
    options = {"fun": fun, "batch_size": 1, "max_steps": 400, "tol": 1e-3}
    for data in (rows, lambda key: jax.random.bernoulli(key, 0.2, (1,)) * 1.0):
        result = run(data=data, optimizer=optax.sgd(1e-3), **options)
        assert np.mean(result.trace.grad_norm == 0) > 0.7
        assert (result.success, result.num_steps) == (False, 400)


def test_a_converged_run_reports_its_full_data_figures():
    result = run(max_steps=1000, tol=0.05, batch_size=7)
    value, grad = jax.value_and_grad(squares)(result.params, DATA)
    assert result.success
    assert result.num_steps % 9 == 0
    assert result.grad_norm <= 0.05
    np.testing.assert_allclose(result.value, value, rtol=1e-4)
    np.testing.assert_allclose(result.grad_norm, np.linalg.norm(grad), rtol=1e-4)


def test_a_full_loss_is_computed_only_every_n_steps():
    full = Counted(lambda it: (squares(it.params, DATA), it.params))
    losses, params = run(record=full, record_every=5).trace.records
    assert full.runs == 5
    np.testing.assert_allclose(losses, [squares(w, DATA) for w in params], rtol=1e-5)


def test_the_best_iterate_is_kept():
    score = lambda it: jnp.linalg.norm(jax.grad(squares)(it.params, DATA))
    result = run(
        optimizer=optax.sgd(0.5),
        batch_size=2,
        max_steps=60,
        best_by=score,
        record=lambda it: (score(it), it.params),
    )
    scores, params = result.trace.records
    assert 0 < result.best.num_steps == np.argmin(scores) < 60
    np.testing.assert_array_equal(result.best.params, params[np.argmin(scores)])


def test_a_failure_keeps_the_last_good_point():
    result = run(optimizer=optax.sgd(1e6))
    assert result.status == oe.Status.NON_FINITE
    assert 0 < result.num_steps < 20
    shorter = run(optimizer=optax.sgd(1e6), max_steps=int(result.num_steps))
    np.testing.assert_allclose(result.params, shorter.params, rtol=1e-6)


def test_data_is_an_argument_of_the_compiled_program():
    data = jax.tree.map(lambda x: np.repeat(x, 2000, axis=0), DATA)
    text = jax.jit(lambda data: run(data=data)).lower(data).as_text()
    assert len(text) < data["y"].nbytes


def generator():
    yield DATA


@pytest.mark.parametrize(
    ("change", "error", "names"),
    [
        ({"data": generator()}, TypeError, "`data`.*generator"),
        ({"data": generator}, TypeError, "`data`.*generator"),
        ({"data": iter([DATA])}, TypeError, "`data`.*iterator"),
        ({"data": (X, X[:5])}, ValueError, "`data` is ragged"),
        ({"data": X[:0]}, ValueError, "`data` is empty"),
        ({"data": {}}, ValueError, "`data` is empty"),
        ({"data": [1.0, 2.0]}, TypeError, "`data`.*np.asarray"),
        ({"data": lambda key: sampler(key, 5)}, ValueError, "`batch_size`"),
        ({"data": lambda: next(generator())}, TypeError, r"data\(key, size\)"),
        ({"data": sampler, "shuffle": True}, ValueError, "shuffle"),
        ({"batch_size": 0}, ValueError, "`batch_size`"),
        ({"batch_size": 2.5}, TypeError, "`batch_size`"),
        ({"batch_size": 2**31}, ValueError, "`batch_size`"),
        ({"batch_size": 61, "shuffle": True}, ValueError, "`batch_size`"),
        ({"microbatch_size": 0}, ValueError, "`microbatch_size`"),
        ({"check_every": 0}, ValueError, "`check_every`"),
        ({"key": 0}, TypeError, "`key`.*jax.random.key"),
        ({"best_by": lambda it: it.params}, ValueError, "`best_by`"),
    ],
)
def test_bad_input_is_named(change, error, names):
    with pytest.raises(error, match=names):
        run(**change)


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
@pytest.mark.slow
def test_rbg_keys_keep_their_kind_and_the_rows_of_micro_batches_and_of_lanes(impl):
    def fun(w, rows, key):
        assert key.dtype == keys.dtype
        return jnp.mean((w - rows) ** 2) / 2, jax.random.key_data(key)

    def one_step(key, **options):  # It lands on the batch's mean.
        options |= {"key": key, "batch_size": 16, "max_steps": 1, "has_key": True}
        options |= {"has_aux": True, "record": lambda it: it.aux}
        return oe.minimize_stochastic(fun, 0.0, optax.sgd(1.0), jnp.arange(1e3), **options)

    keys = jax.random.split(jax.random.key(0, impl=impl), 3)
    lanes = jax.vmap(one_step)(keys)
    assert len(set(lanes.params.tolist())) == 3
    assert len(np.unique(lanes.trace.records.reshape(6, 4), axis=0)) == 6
    for i, key in enumerate(keys):
        solo = one_step(key)
        np.testing.assert_allclose(lanes.params[i], solo.params, rtol=1e-6)
        np.testing.assert_array_equal(lanes.trace.records[i], solo.trace.records)
    parts = one_step(keys[0], microbatch_size=4)
    np.testing.assert_allclose(parts.params, lanes.params[0], rtol=1e-6)
