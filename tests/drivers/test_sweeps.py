"""Both drivers under `vmap`, `jit` and `grad`, and their progress bar."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_ell as oe
from tests.helpers import (
    Counted,
    assert_trees_close,
    lane,
    two_exponentials,
    x_minus_log,
)


def deterministic(ell, start, key=None, fun=x_minus_log, **options):
    options = {"max_steps": 40, "tol": 1e-3} | options
    return oe.minimize(fun, start, oe.ell_gd(ell), **options)


def stochastic(ell, start, key=None, fun=x_minus_log, **options):
    return oe.minimize_stochastic(
        lambda x, rows: fun(x) + x * rows.mean(),
        start,
        oe.ell_sgd(ell, ratio=0.2),
        jnp.linspace(-0.01, 0.01, 8),
        key=jax.random.key(0) if key is None else key,
        **({"batch_size": 4, "max_steps": 40, "tol": 1e-2, "shuffle": True} | options),
    )


both = pytest.mark.parametrize("run", [deterministic, stochastic])


@pytest.mark.slow
@both
def test_nested_lanes_equal_their_solo_runs(x64, run):
    ells = oe.Power.grid([0.1, 2.0, 300.0], 0.1, 2.0)
    starts, keys = jnp.array([3.0, 0.7, -1.0]), jax.random.split(jax.random.key(0), 3)
    solo = jax.jit(lambda *a: run(*a, record=lambda it: it.params, record_every=7))
    sweep = jax.vmap(jax.vmap(solo, (None, 0, 0)), (0, None, None))(ells, starts, keys)
    assert set(np.ravel(sweep.status)) == {0, 1, 2}
    assert "3 × NON_FINITE: The start" in repr(sweep)
    for i, j in np.ndindex(3, 3):
        alone = solo(lane(ells, i), starts[j], keys[j])
        assert_trees_close(lane(sweep, i, j), alone, rtol=1e-9)


@both
def test_a_sweep_evaluates_nothing_once_every_lane_has_stopped(run):
    fun = Counted(x_minus_log)
    one = lambda start: run(oe.Power(2, 2, 2), start, fun=fun, max_steps=5000)
    sweep = jax.vmap(jax.vmap(one))(jnp.array([[0.5, 2.0], [3.0, -1.0]]))
    for_a_rise = 2 * 32 * sweep.stochastic  # Both ends, on a bounded number of batches.
    assert fun.runs - for_a_rise <= 2 * (sweep.num_steps.max() + 2 + 9) < 118


@both
def test_new_parameter_values_do_not_recompile(run):
    fun = Counted(x_minus_log)
    compiled = jax.jit(lambda ell: run(ell, 3.0, fun=fun).num_steps)
    steps, traces = {int(compiled(oe.Affine(2.0, 1.0)))}, fun.traces
    for l0 in (3, 4.0, np.float32(5), jnp.asarray(6.0), jnp.arange(9.0)[7]):
        steps.add(int(compiled(oe.Affine(l0, 1.0))))
    assert fun.traces == traces
    assert len(steps) > 2


def root(x):
    """Outside its domain, this has NaN derivatives as well as a NaN value."""
    return x - 2 * jnp.sqrt(x)


@both
@pytest.mark.slow
def test_derivatives_match_finite_differences_however_a_run_ends(x64, run):
    def outcome(ell):
        result = run(ell, 9.0, fun=root, max_steps=12, tol=0.02)
        return result.params + result.trace.value.sum(), result

    ells = oe.Power(jnp.array([9.0, 0.6, 0.1]), jnp.full(3, 0.01), jnp.full(3, 1.5))
    sweep = jax.jit(jax.vmap(outcome))
    results = sweep(ells)[1]
    assert results.status.tolist() == [1, 0, 2]
    assert results.num_steps.min() > 0

    def difference(field):
        moved = lambda h: oe.Power(**vars(ells) | {field: getattr(ells, field) + h})
        return (sweep(moved(1e-7))[0] - sweep(moved(-1e-7))[0]) / 2e-7

    expected = [difference(field) for field in ("l0", "l1", "rho")]
    solo = jax.jit(jax.grad(outcome, has_aux=True))
    for derivative in (
        jax.tree.map(lambda *x: jnp.stack(x), *(solo(lane(ells, i))[0] for i in range(3))),
        jax.grad(lambda ells: sweep(ells)[0].sum())(ells),
        jax.vmap(jax.jacfwd(outcome, has_aux=True))(ells)[0],
    ):
        assert_trees_close(jax.tree.leaves(derivative), expected, rtol=1e-5, atol=1e-6)


def test_a_failed_step_leaves_the_derivatives_in_args_finite():
    def final(c):
        fun = lambda x, c: x - c * jnp.sqrt(x)
        return deterministic(oe.Constant(0.01), 9.0, fun=fun, args=(c,)).value

    assert jax.grad(final)(2.0) == -3


@pytest.fixture
def bars(monkeypatch):
    made = []

    class Bar:
        def __init__(self, total, unit):
            self.total, self.n, self.updates, self.closed = total, 0, 0, False
            made.append(self)

        def update(self, steps):
            self.n, self.updates = self.n + steps, self.updates + 1

        def close(self):
            self.closed = True

    monkeypatch.setattr("tqdm.auto.tqdm", Bar)
    return made


@pytest.mark.slow
@both
@pytest.mark.parametrize("under", ["jit", "vmap", "grad"])
def test_one_bar_with_a_bounded_number_of_callbacks(bars, run, under):
    value = lambda x: run(oe.Constant(1e4), x, max_steps=20_001, progress=True).value
    start = jnp.full(3, 5.0) if under == "vmap" else 5.0
    getattr(jax, under)(value)(start).block_until_ready()
    jax.effects_barrier()
    (bar,) = bars
    assert (bar.n, bar.total, bar.closed) == (20_001, 20_001, True)
    assert 10 < bar.updates <= 101


def test_each_execution_gets_a_bar_that_closes_at_an_early_stop(bars):
    options = {"fun": two_exponentials, "max_steps": 10_000, "progress": True}
    compiled = jax.jit(lambda x: deterministic(oe.Affine(3.3, 1), x, **options))
    for start in (1.0, 2.0):
        jax.block_until_ready(compiled(start))
        jax.effects_barrier()
    assert [(bar.closed, bar.updates) for bar in bars] == [(True, 1)] * 2


def test_the_real_bar_is_drawn(capsys):
    deterministic(oe.Constant(1e4), 5.0, progress=True).value.block_until_ready()
    jax.effects_barrier()
    assert "40/40" in capsys.readouterr().err


@both
def test_no_callback_without_a_bar(run):
    assert "callback" not in str(jax.make_jaxpr(run)(oe.Constant(1), 1.0))


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=r"\[progress\]"):
        deterministic(oe.Constant(1), 1.0, progress=True)


def test_a_grid_is_told_how_many_vmaps_it_lacks():
    grid, run = oe.Affine.grid([1, 2], [1, 2, 3]), lambda ell: deterministic(ell, 3.0)
    with pytest.raises(ValueError, match=r"shape \(2, 3\).*for each axis.*add 2 "):
        run(grid)
    with pytest.raises(ValueError, match=r"shape \(3,\).*for each axis.*add 1 "):
        jax.vmap(run)(grid)
