"""What a GPU or a TPU would be given to run. Nothing here needs one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_ell as oe
from tests.helpers import apply, assert_trees_close, exact_ell, exact_step, loss, start

PLATFORMS = "cuda", "tpu"
ELLS = {
    "Constant": oe.Constant(2.0),
    "Affine": oe.Affine(1.0, 1.0),
    "Power": oe.Power(1.0, 1.0, 2.0),
    "steep Power": oe.Power(1.0, 1.0, 6.0),
    "Exponential": oe.Exponential(1.0, 1.0),
    "callable": lambda s: 1 + jnp.sqrt(s),
}
every_ell = pytest.mark.parametrize("ell", ELLS.values(), ids=ELLS)


def programs(fun, *args, platforms=PLATFORMS):
    traced = jax.jit(fun).trace(*args)
    return [traced.lower(lowering_platforms=(x,)).as_text("hlo") for x in platforms]


def has_control_flow(program):
    return " conditional(" in program or " while(" in program


def as_on(platform, fun, *args):
    """Runs the program for `platform` on the CPU."""
    unchecked = [jax.export.DisabledSafetyCheck.platform()]
    export = jax.export.export(
        jax.jit(fun), platforms=[platform], disabled_checks=unchecked
    )
    return export(*args).call(*args)


def step_and_norm(ell, grads):
    transform = oe.scale_by_ell_smoothness(ell)
    updates, state = transform.update(grads, transform.init(grads))
    return updates, state.grad_norm


@every_ell
def test_the_step_has_no_branch_and_no_loop_on_an_accelerator(ell):
    optimizers = oe.scale_by_ell_smoothness(ell), oe.ell_gd(ell), oe.ell_sgd(ell, ratio=2)
    updates = lambda grads: [x.update(grads, x.init(grads)) for x in optimizers]
    on_cpu, *others = programs(updates, start(), platforms=("cpu", *PLATFORMS))
    assert has_control_flow(on_cpu)  # It skips the norm's second pass.
    assert not any(map(has_control_flow, others))


def test_nor_has_a_sweep_or_its_derivative():
    total = lambda ell, grads: apply(oe.ell_sgd(ell), grads)["w"].sum()
    sweep = jax.vmap(jax.value_and_grad(total, (0, 1)), (0, None))
    ells = oe.Power.grid(1.0, 1.0, [2.0, 6.0])
    assert not any(map(has_control_flow, programs(sweep, ells, start())))


@every_ell
def test_the_programs_agree_on_ordinary_and_extreme_gradients(ell):
    sizes = np.float32(
        [0.02, 0.3, 2, 0, 1e-37, 1e-25, 1e-9, 1e19, 1e30, 8e37, np.inf, np.nan]
    )
    grads = {"w": np.outer(sizes, np.float32([3, -4])), "b": np.zeros((len(sizes), 1), "f")}
    each = lambda grads: jax.lax.map(lambda g: step_and_norm(ell, g), grads)
    expected = jax.jit(each)(grads)
    np.testing.assert_allclose(expected[1][:9], 5 * sizes[:9], rtol=1e-6)
    for platform in PLATFORMS:
        assert_trees_close(as_on(platform, each, grads), expected, rtol=2e-6)


@pytest.mark.parametrize("name", ["steep Power", "Exponential"])
def test_a_long_rule_taken_all_at_once_agrees_with_mpmath(x64, name):
    norms = np.array([1e-3, 0.7, 4.0, 30.0])
    exact = [float(exact_step(exact_ell(ELLS[name]), s)) for s in norms]
    found = as_on("cuda", oe.step_size, ELLS[name], norms)
    np.testing.assert_allclose(found, exact, rtol=1e-12)


@pytest.mark.slow
def test_the_programs_agree_on_the_derivatives_of_a_sweep():
    total = lambda ell, grads: apply(oe.ell_sgd(ell), grads)["w"].sum()
    sweep = jax.vmap(jax.value_and_grad(total, (0, 1)))
    ells = oe.Power.grid(2.0, 3.0, [2.0, 6.0, 6.0, 1.0, 0.5])
    sizes = np.float32([0.1, 0.1, 0, 1e30, 1e-25])
    grads = jax.vmap(lambda size: jax.tree.map(lambda x: size * x, start()))(sizes)
    found = as_on("cuda", sweep, ells, grads)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))
    assert_trees_close(found, jax.jit(sweep)(ells, grads), rtol=1e-4)


def assert_it_stays_on_the_device(fun, *args):
    for program in programs(fun, *args):
        assert "ENTRY" in program
        assert "callback" not in program
        assert " send(" not in program  # What a callback becomes on a TPU.


@pytest.mark.parametrize(
    "optimizer",
    [oe.ell_agd(ELLS["Power"]), oe.adaptive_ell_gd(), oe.ell_lbfgs(), oe.ell_adam()],
    ids=["ell_agd", "adaptive_ell_gd", "ell_lbfgs", "ell_adam"],
)
def test_the_other_optimizers_lower(optimizer):
    def update(params):
        value, grad = jax.value_and_grad(loss)(params)
        state = optimizer.init(params)
        return optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)

    assert_it_stays_on_the_device(update, start())


@pytest.mark.slow
def test_minimize_lowers():
    assert_it_stays_on_the_device(lambda params: oe.minimize(loss, params), start())


def test_minimize_stochastic_lowers():
    fun = lambda w, rows: jnp.mean(jnp.cosh(w - rows))
    optimizer = oe.ell_sgd(ELLS["Affine"])
    options = {"batch_size": 8, "microbatch_size": 4, "max_steps": 5, "tol": 1e-3}
    run = lambda rows, key: oe.minimize_stochastic(
        fun, 0.0, optimizer, rows, key=key, **options
    )
    assert_it_stays_on_the_device(run, jnp.arange(16.0), jax.random.key(0))
