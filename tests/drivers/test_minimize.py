import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_ell as oe
from tests.helpers import (
    BARRIER_ELL,
    Counted,
    assert_trees_close,
    barrier,
    half_square,
    train,
    two_exponentials,
    x_minus_log,
)

GD = oe.ell_gd(oe.Affine(1, 1))
EXP_GD = oe.ell_gd(oe.Affine(3.3, 1))


def test_the_figures_belong_to_the_returned_point():
    result = oe.minimize(half_square, 1, GD, max_steps=1)
    figures = [result.params, result.grad_norm, result.value]
    np.testing.assert_allclose(figures, [0.594535, 0.594535, 0.176736], rtol=2e-6)
    np.testing.assert_allclose(result.trace.value, [0.5, 0.176736], rtol=2e-6)
    assert (result.num_steps, result.status) == (1, oe.Status.MAX_STEPS)
    assert not result.success
    assert "max_steps" in result.message


def test_zero_steps_returns_the_start():
    result = oe.minimize(half_square, 2.0, GD, max_steps=0, record=lambda it: it.params)
    assert (result.params, result.value, result.num_steps) == (2, 2, 0)
    assert result.status == oe.Status.MAX_STEPS
    assert result.trace.value.tolist() == result.trace.records.tolist() == [2]


def test_a_start_whose_gradient_overflows_when_squared():
    result = oe.minimize(two_exponentials, 80.0, EXP_GD, max_steps=200)
    assert result.success
    assert result.params.dtype == "float32"
    np.testing.assert_allclose(result.params, 0.5, atol=1e-5)


def test_one_evaluation_a_step_and_none_after_the_group_that_stops():
    fun = Counted(two_exponentials)
    result = oe.minimize(fun, 5.0, EXP_GD, max_steps=1000, tol=1e-3)
    steps, norms = int(result.num_steps), result.trace.grad_norm
    assert fun.runs == 1 + 10 * np.ceil(steps / 10) < 30
    assert norms.shape == (1001,)
    assert norms[steps - 1] > 1e-3 >= norms[steps]
    np.testing.assert_array_equal(norms[steps:], result.grad_norm)
    np.testing.assert_array_equal(result.trace.value[steps:], result.value)


def test_zero_tol_runs_every_step():
    result = oe.minimize(half_square, 1.0, optax.sgd(1.0), max_steps=7, tol=0.0)
    assert (result.num_steps, result.grad_norm, result.success) == (7, 0, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(0.1),
        optax.lbfgs(),
        optax.polyak_sgd(f_min=3.0),
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20)),
        optax.chain(optax.lbfgs(), optax.scale(0.5)),  # Its stored value is stale.
        optax.GradientTransformation(lambda p: (), lambda g, s, p: (-0.01 * g, s)),
    ],
)
def test_any_optimizer_matches_a_hand_written_loop(optimizer):
    start = jnp.array([2.0, -1.0])
    result = oe.minimize(two_exponentials, start, optimizer, max_steps=4)
    x, _ = train(optimizer, 4, two_exponentials, start)
    np.testing.assert_allclose(result.params, x, rtol=1e-4)
    np.testing.assert_allclose(result.value, two_exponentials(x), rtol=1e-5)


@pytest.mark.slow
def test_lookahead_is_evaluated_at_its_fast_parameters():
    start = optax.LookaheadParams.init_synced(jnp.array(3.0))
    result = oe.minimize(half_square, start, optax.lookahead(GD, 3, 0.5), max_steps=99)
    assert result.success
    assert abs(result.params.fast) <= 1e-5


@pytest.mark.parametrize(
    ("fun", "start", "optimizer"),
    [
        (x_minus_log, 3.0, oe.ell_gd(oe.Constant(0.1))),  # Only the value is NaN.
        (lambda x: jnp.sqrt(jnp.abs(x)), 1.0, optax.sgd(2.0)),  # Only the gradient.
        (jnp.exp, 50.0, optax.sgd(1e30)),  # Only the parameter.
        (half_square, 1.0, oe.ell_gd(lambda s: -1.0)),
    ],
)
def test_a_non_finite_step_keeps_the_last_good_point(fun, start, optimizer):
    result = oe.minimize(fun, start, optimizer, max_steps=5)
    assert (result.status, result.num_steps) == (oe.Status.NON_FINITE, 0)
    assert (result.params, result.success) == (start, False)
    np.testing.assert_allclose(result.trace.value, fun(start), rtol=1e-6)
    assert_trees_close(result.opt_state, optimizer.init(start))
    assert "larger" in result.message


@pytest.mark.parametrize(("fun", "start"), [(x_minus_log, -1.0), (jnp.exp, -np.inf)])
def test_a_non_finite_start_takes_no_step(fun, start):
    fun = Counted(fun)
    result = oe.minimize(fun, start, GD, max_steps=5)
    assert (result.status, result.params, fun.runs) == (oe.Status.NON_FINITE, start, 1)
    assert "start" in result.message


@pytest.mark.parametrize(
    ("start", "optimizer"),
    [
        (5.0, optax.set_to_zero()),
        (5.0, oe.ell_gd(oe.Constant(1e12))),
    ],
)
def test_a_stalled_run_is_no_success(start, optimizer):
    result = oe.minimize(two_exponentials, start, optimizer, max_steps=20)
    assert (result.status, result.num_steps) == (oe.Status.STALLED, 0)
    assert not result.success
    assert "stalled" in result.message


def test_a_run_that_goes_uphill_is_not_told_to_go_on():
    uphill = oe.scale_by_ell_smoothness(oe.Affine(1, 1))
    assert "negates" in oe.minimize(half_square, 1.0, uphill, max_steps=5).message
    overflowed = oe.minimize(jnp.exp, 80.0, uphill, max_steps=50, tol=0.0)
    assert overflowed.status == oe.Status.NON_FINITE and "negates" in overflowed.message


@pytest.mark.slow
def test_pauses_and_oscillations_are_no_stall():
    paused = oe.minimize(half_square, 9.0, optax.MultiSteps(GD, 4), max_steps=11)
    flipping = oe.minimize(half_square, 9.0, optax.sgd(2.0), max_steps=10)
    assert paused.status == flipping.status == oe.Status.MAX_STEPS
    late = optax.sgd(lambda count: jnp.where(count < 30, 0.0, 1.0))
    assert oe.minimize(half_square, 9.0, late, max_steps=50).num_steps == 31


@pytest.mark.parametrize(("every", "count"), [(1, 11), (3, 4), (5, 3), (20, 1)])
def test_records_are_taken_every_n_steps(every, count):
    result = oe.minimize(
        half_square,
        1024.0,
        optax.sgd(0.5),
        max_steps=10,
        tol=8.0,
        record=lambda it: {"x": it.params, "step": it.num_steps},
        record_every=every,
    )
    steps = np.minimum(np.arange(count) * every, 7)
    assert_trees_close(result.trace.records, {"x": 1024 * 0.5**steps, "step": steps})
    assert result.trace.value.shape == (11,)


@pytest.mark.slow
def test_steps_that_are_taken_again_replace_their_records():
    """The search stores a false gradient, which leads outside until the steps run out."""
    search = optax.scale_by_backtracking_linesearch(1, store_grad=True).init(jnp.float32(0))

    def update(grad, state, x):
        step = jnp.where(state[0] > 5, 1 - x, jnp.where(grad > 0.01, -grad / 2, -9))
        value = jnp.where(x + step > 0, 1, np.float32("nan"))
        return step, (state[0] + 1, search._replace(value=value, grad=jnp.float32(1e-3)))

    optimizer = optax.GradientTransformation(lambda _: (0, search), update)
    fun, record = lambda x: x**2 / 2 + 0 * jnp.log(x), lambda it: it.params
    result = oe.minimize(fun, 8.0, optimizer, max_steps=4, tol=0, record=record)
    assert result.trace.records.tolist() == [8, 4, 2, 1, 0.5]


@pytest.mark.slow
def test_memory_grows_only_with_what_is_recorded():
    def memory(max_steps, **options):
        run = lambda x: oe.minimize(half_square, x, GD, max_steps=max_steps, **options)
        stats = jax.jit(run).lower(jnp.ones(10_000)).compile().memory_analysis()
        return (stats.temp_size_in_bytes + stats.output_size_in_bytes) / 40_000

    assert memory(1000, tol=1e-5) < 10
    assert 11 < memory(1000, tol=1e-5, record=lambda it: it.params, record_every=100) < 35
    assert memory(1000) < 40  # The test for a minimum takes some more copies.


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [GD, optax.lbfgs()])
def test_extra_arguments_and_auxiliary_outputs(optimizer):
    def fun(x, target, mode):
        assert mode == "static"
        return half_square(x - target), {"twice": 2 * x}

    result = oe.minimize(
        fun,
        jnp.zeros(2),
        optimizer,
        max_steps=50,
        args=(np.array([1.0, 2.0]), "static"),
        has_aux=True,
        record=lambda it: (it.aux["twice"], it.params),
    )
    np.testing.assert_allclose(result.aux["twice"], [2, 4], atol=1e-4)
    np.testing.assert_array_equal(result.trace.records[0], 2 * result.trace.records[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", [EXP_GD, optax.adam(0.1), optax.lbfgs(), optax.MultiSteps(EXP_GD, 4)]
)
def test_a_resumed_run_equals_one_long_run(optimizer):
    run = lambda x, n: oe.minimize(two_exponentials, x, optimizer, max_steps=n)
    start = jnp.array([9.0, -4.0])
    long, resumed = run(start, 10), run(run(start, 8), 2)
    for field in ("params", "value", "grad_norm", "num_steps", "status", "opt_state"):
        assert_trees_close(getattr(resumed, field), getattr(long, field), rtol=0)
    np.testing.assert_array_equal(resumed.trace.value, long.trace.value[8:])
    assert resumed.trace.first_step == 8


@pytest.mark.slow
def test_resuming_a_converged_run_takes_no_step():
    first = oe.minimize(half_square, 1.0, GD, max_steps=50)
    again = oe.minimize(half_square, first, GD, max_steps=50)
    assert (again.num_steps, again.success) == (first.num_steps, True)
    with pytest.raises(ValueError, match=r"result\.params"):
        oe.minimize(half_square, first, optax.adam(1.0), max_steps=1)


def test_all_kinds_of_start():
    start = {
        "int": 3,
        "numpy": np.arange(3),
        "double": np.float64(2),
        "half": jnp.ones(2, "float16"),
        "complex": 1 + 2j,
        "none": None,
    }
    with pytest.raises(TypeError, match=r"`params\['int'\]`, `params\['numpy'\]`"):
        oe.minimize(half_square, start, GD)
    start |= {"int": 3.0, "numpy": np.arange(3.0)}
    result = oe.minimize(half_square, start, GD, max_steps=60, tol=1e-3)
    assert result.success
    dtypes = [str(x.dtype) for x in jax.tree.leaves(result.params)]
    assert dtypes == ["complex64", "float32", "float16", "float32", "float32"]


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [GD, optax.lbfgs()])
def test_complex_parameters_descend(optimizer):
    fun = lambda z: jnp.log(jnp.cosh(jnp.abs(z - (1 - 2j))))
    result = oe.minimize(fun, 0j, optimizer, max_steps=60, tol=1e-2)
    np.testing.assert_allclose(result.params, 1 - 2j, atol=2e-2)


def test_a_changed_global_is_never_stale():
    target = [1.0]
    fun = lambda x: half_square(x - target[0])
    oe.minimize(fun, 0.0, GD, max_steps=50)
    target[0] = 2.0
    assert oe.minimize(fun, 0.0, GD, max_steps=50).params == pytest.approx(2, abs=1e-4)


def test_a_printed_result_is_short():
    result = oe.minimize(half_square, jnp.ones(1000), GD, max_steps=3)
    assert repr(result).startswith("Result(MAX_STEPS, num_steps=3, value=")
    assert len(repr(result)) < 300
    for abstract in (jax.eval_shape(lambda: result), jax.tree.map(jnp.shape, result)):
        assert repr(abstract).startswith("Result(status=")


@pytest.mark.parametrize(
    ("change", "error", "names"),
    [
        ({"fun": lambda x: jnp.ones(2) * x}, ValueError, "`fun`.*jnp.mean"),
        ({"fun": lambda x: (x, 1)}, TypeError, "`fun`.*has_aux"),
        ({"fun": lambda x: 1j * x}, TypeError, "`fun`.*real"),
        ({"fun": 1.0}, TypeError, "`fun`"),
        ({"has_aux": True}, TypeError, "has_aux.*pair"),
        ({"params": {"f": jnp.tanh}}, TypeError, "`params`.*partition"),
        ({"optimizer": BARRIER_ELL}, TypeError, r"`optimizer`.*ell_gd\(ell\)"),
        ({"max_steps": -1}, ValueError, "`max_steps`"),
        ({"max_steps": 1e3}, TypeError, "`max_steps`"),
        ({"max_steps": 10**30}, ValueError, "`max_steps`"),
        ({"tol": -1.0}, ValueError, "`tol`"),
        ({"tol": np.nan}, ValueError, "`tol`"),
        ({"args": jnp.ones(2)}, TypeError, r"args=\(x,\)"),
        ({"record": True}, TypeError, "`record`"),
        ({"record_every": 0}, ValueError, "`record_every`"),
    ],
)
def test_bad_input_is_named(change, error, names):
    call = {"fun": barrier, "params": 0.01, "optimizer": GD, "max_steps": 3}
    with pytest.raises(error, match=names):
        oe.minimize(**(call | change))


def test_traced_max_steps_is_refused():
    with pytest.raises(TypeError, match=r"`max_steps`.*static_argnames"):
        jax.jit(lambda n: oe.minimize(barrier, 0.01, GD, max_steps=n))(3)


@pytest.mark.parametrize("params", [{"frozen": None}, np.zeros(0)])
def test_nothing_to_fit_is_named(params):
    fun = lambda _: jnp.array(1.0)
    for options in ({}, {"tol": 0, "implicit_diff": True}):
        with pytest.raises(ValueError, match="`params` holds no number"):
            oe.minimize(fun, params, **options)
    assert oe.minimize(fun, params, tol=1e-3).success  # The gradient's norm is 0.
