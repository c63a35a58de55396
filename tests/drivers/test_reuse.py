"""A repeated call compiles nothing, and is never stale."""

import contextlib
import dataclasses
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_ell as oe
from optax_ell._drivers.setup import compiled
from optax_ell._numerics.programs import contents_of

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


@pytest.mark.parametrize("kind", [np.array, jnp.array])
def test_an_array_with_no_axes_is_an_argument(compilations, kind):
    fun = lambda x, target: (x - target) ** 2 / 2
    assert [step_to(fun, args=(kind(x),)).params for x in (2.0, 3.0)] == [2, 3]
    assert len(compilations) == 1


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


@pytest.mark.slow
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


def test_each_column_of_a_table_gets_its_own_fit():
    data = {"a": jnp.full(5, 1.0), "b": jnp.full(5, 7.0)}
    by_name = lambda m, data, name: jnp.mean((data[name] - m) ** 2) / 2
    options = {"key": jax.random.key(0), "batch_size": 2, "max_steps": 1}
    for name, mean in zip(data, (1, 7), strict=True):
        default = oe.minimize(by_name, 0.0, args=(data, name), tol=1e-4)
        assert default.params == pytest.approx(mean, abs=1e-4)
        assert step_to(by_name, args=(data, name)).params == mean
        sampled = oe.minimize_stochastic(
            by_name, 0.0, optax.sgd(1.0), data, args=(name,), **options
        )
        assert sampled.params == mean


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_closure_that_computes_two_columns_and_uses_one(wrap):
    columns = np.full(SIZE, 1, "float32"), np.full(SIZE, 7, "float32")
    for index, mean in enumerate((1, 7)):
        fun = lambda m, index=index: [jnp.mean((x - m) ** 2) for x in columns][index] / 2
        assert step_to(wrap(fun)).params == pytest.approx(mean)


@pytest.mark.slow
def test_static_fields_that_compare_equal_come_back_as_they_were():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Tagged:
        x: float
        tag: object = dataclasses.field(metadata={"static": True})

    for tag in (1, True):
        result = oe.minimize(lambda p: p.x**2, Tagged(1.0, tag), max_steps=0, tol=0)
        assert result.params.tag is tag


def test_a_program_that_holds_large_constants_is_not_kept(compilations, monkeypatch):
    monkeypatch.setattr(compiled, "_MAX_BYTES", 4 * SIZE - 1)
    rows = jnp.full(SIZE, 3.0)
    fun = lambda x: jnp.mean((x - rows) ** 2) / 2
    assert step_to(jax.jit(fun)).params == pytest.approx(3) and not compiled._programs
    assert step_to(fun).params == pytest.approx(3)  # Here the rows become an argument.
    assert len(compiled._programs) == 1


def test_the_cache_is_bounded(compilations, monkeypatch):
    monkeypatch.setattr(compiled, "_MAX_PROGRAMS", 2)
    for factor in (2, 3, 2, 4, 2, 3):
        assert compiled.call_compiled(lambda x, c=factor: c * x, jnp.ones(())) == factor
    assert (len(compilations), len(compiled._programs)) == (4, 2)


@pytest.mark.slow
def test_a_second_process_finds_the_run_in_the_persistent_cache(tmp_path):
    program = """
import jax, optax_ell as oe
jax.monitoring.register_event_listener(lambda event, **_: print(event))
print(round(float(oe.minimize(lambda x: (x - 3) ** 2, 0.0).params), 3))
"""
    env = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    env["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"  # On a fast machine too.
    first, second = (
        subprocess.check_output([sys.executable, "-c", program], env=env, text=True)
        for _ in range(2)
    )
    assert "cache_hits" not in first and "cache_hits" in second
    assert first.split()[-1] == second.split()[-1] == "3.0"


@pytest.mark.parametrize("inside", [False, True], ids=["set_mesh", "in the loss"])
def test_a_call_runs_on_its_own_mesh(inside):
    for devices in (jax.devices()[:2], jax.devices()[2:]):
        mesh = jax.sharding.Mesh(devices, "x")
        spec = jax.NamedSharding(mesh, jax.P("x")) if inside else jax.P("x")
        split = lambda x, spec=spec: jax.lax.with_sharding_constraint(
            x + jnp.zeros(2), spec
        )
        with contextlib.nullcontext() if inside else jax.set_mesh(mesh):
            result = step_to(lambda x, split=split: jnp.mean(split(x - 1) ** 2) / 2)
        assert result.params.devices() == set(devices)


def test_outputs_keep_their_weak_types_and_kinds_of_key():
    data = np.zeros(4, "uint32")
    outputs = [
        lambda data: jnp.asarray(1.0),
        lambda data: jnp.float32(1.0),
        lambda data: jax.random.wrap_key_data(data, impl="rbg"),
        lambda data: jax.random.wrap_key_data(data, impl="unsafe_rbg"),
    ]
    for output in outputs:
        assert jax.typeof(compiled.call_compiled(output, data)) == jax.typeof(output(data))


def test_a_callback_is_found_whatever_the_lowered_text_says(compilations, monkeypatch):
    monkeypatch.setattr(compiled, "_hides_something", lambda *_: False)  # As on a TPU.
    test_callbacks_are_never_reused(compilations)


def test_a_function_that_is_only_named_callback_is_reused(compilations):
    def callback(x):
        return (x - 1) ** 2 / 2

    assert [step_to(jax.jit(callback)).params for _ in range(2)] == [1, 1]
    assert len(compilations) == 1


@pytest.mark.parametrize(
    "wrap",
    [
        jax.checkpoint,
        lambda f: (
            lambda x: jax.lax.custom_root(jnp.sin, x, lambda _, y: f(y), lambda _, y: y)
        ),
        lambda f: lambda x: jax.lax.custom_linear_solve(lambda y: y, x, lambda _, y: f(y)),
    ],
)
def test_a_callback_is_found_inside_any_higher_order_primitive(wrap):
    callback = lambda x: x + jax.pure_callback(lambda: np.float32(1), jnp.zeros(()))
    assert contents_of(jax.make_jaxpr(wrap(callback))(1.0)).callbacks
    assert not contents_of(jax.make_jaxpr(wrap(jnp.exp))(1.0)).callbacks


@pytest.mark.parametrize(("mode", "start"), [(jax.debug_nans, 0.0), (jax.debug_infs, 1.0)])
def test_debugging_modes_raise_what_jit_would(mode, start):
    with mode(True), pytest.raises(FloatingPointError):
        oe.minimize(lambda x: jnp.log(x - 1), start, optax.sgd(1.0), max_steps=1, tol=0)
