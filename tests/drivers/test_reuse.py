"""A repeated call compiles nothing, and is never stale."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_ell as oe
from optax_ell._drivers import compiled

SIZE = 2000  # Newer JAX keeps so large a constant out of the lowered text.


@pytest.fixture
def compilations(monkeypatch):
    seen, original = [], jax.stages.Lowered.compile
    counting = lambda self: seen.append(1) or original(self)
    monkeypatch.setattr(jax.stages.Lowered, "compile", counting)
    monkeypatch.setattr(compiled, "_programs", type(compiled._programs)())
    return seen


def step_to(fun, rate=1.0, **options):
    """One step from 0, which lands on the minimum of a unit quadratic."""
    return oe.minimize(fun, 0.0, optax.sgd(rate), max_steps=1, tol=0, **options)


def test_the_default_call_is_reused_for_new_arrays_and_for_nothing_else(compilations):
    weight = [1.0]
    solve = lambda start, rows: oe.minimize(
        lambda x, rows: jnp.mean((x - weight[0] * rows) ** 2), start, args=(rows,), tol=1e-4
    )
    assert solve(0.0, np.full(3, 2.0)).params == pytest.approx(2, abs=1e-4)
    assert solve(9.0, np.full(3, 5.0)).params == pytest.approx(5, abs=1e-4)
    assert len(compilations) == 1
    weight[0] = 3.0
    assert solve(9.0, np.full(3, 5.0)).params == pytest.approx(15, abs=1e-4)


@pytest.mark.parametrize("nested", [False, True])
def test_arrays_changed_in_place(nested):
    def answer(rows):
        mean = lambda: jnp.mean(jnp.asarray(rows))
        target = (lambda: jax.lax.cond(True, mean, lambda: 0.0)) if nested else mean
        return step_to(lambda x: (x - target()) ** 2 / 2).params

    rows = np.ones(SIZE, "float32")
    assert answer(rows) == pytest.approx(1)
    rows[-1] += SIZE
    assert answer(rows) == pytest.approx(2)
    assert answer(np.ones(SIZE, "float32")) == pytest.approx(1)


def test_a_derivative_rule_that_reads_a_global():
    shift = [0.0]
    fun = jax.custom_jvp(lambda x: x**2 / 2)
    fun.defjvp(lambda x, t: (x[0] ** 2 / 2, (x[0] - shift[0]) * t[0]))
    for shift[0] in (1.0, 2.0):
        assert oe.minimize(fun, 0.0, max_steps=0, tol=0).grad_norm == shift[0]


def test_callbacks_are_never_reused(compilations):
    for target in (1.0, 2.0):
        read = lambda t=target: jax.pure_callback(lambda: np.float32(t), jnp.zeros(()))
        assert step_to(lambda x, read=read: (x - read()) ** 2 / 2).params == target
    assert not compiled._programs


def test_settings_records_structures_and_precision(compilations):
    fun = lambda x: (x - 1) ** 2 / 2
    assert [step_to(fun, rate).params for rate in (0.5, 0.25, 0.5)] == [0.5, 0.25, 0.5]
    assert len(compilations) == 2
    for name in "ab":
        records = step_to(fun, record=lambda it, name=name: {name: it.value}).trace.records
        assert list(records) == [name]
    with jax.enable_x64(True):
        assert step_to(fun, 0.5).params.dtype == "float64"


def test_the_cache_is_bounded(compilations, monkeypatch):
    monkeypatch.setattr(compiled, "_MAX_PROGRAMS", 2)
    for factor in (2, 3, 2, 4, 2, 3):
        assert compiled.call_compiled(lambda x, c=factor: c * x, jnp.ones(())) == factor
    assert (len(compilations), len(compiled._programs)) == (4, 2)
