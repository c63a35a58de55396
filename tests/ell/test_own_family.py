"""A user's `Family` gives the answers of the plain function with its formula."""

import dataclasses
import functools
import pickle
import subprocess
import sys

import cloudpickle
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import optax_ell as oe
from tests.helpers import apply, assert_trees_close, quick, x_minus_log


class Shifted(oe.Family):
    shift: float
    scale: float = 1.0

    def __call__(self, s):
        assert np.ndim(s) == np.ndim(self.shift) == 0
        return self.scale * (self.shift + s) ** 2


def exact_step(shift, scale, s):
    return 1 / (scale * (shift + s) * (shift + 2 * s))


def test_it_is_a_frozen_pytree_with_defaults_a_repr_and_a_pickle():
    ell = Shifted(2)
    assert repr(ell) == "Shifted(shift=2.0, scale=1.0)"
    assert pickle.loads(pickle.dumps(ell)) == ell == Shifted(scale=1, shift=2.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        ell.shift = 3
    slope = jax.grad(oe.step_size)(ell, 1.0)
    np.testing.assert_allclose([slope.shift, slope.scale], [-7 / 144, -1 / 12], rtol=1e-5)


def test_a_new_value_does_not_recompile():
    traces = []
    step = jax.jit(lambda ell: traces.append(1) or oe.step_size(ell, 1.0))
    for shift in (1, 2.0, np.float32(3), jnp.asarray(4)):
        assert step(Shifted(shift)) == pytest.approx(exact_step(float(shift), 1, 1))
    assert len(traces) == 1


def test_a_grid_broadcasts_against_the_gradient_norms():
    grid, s = Shifted.grid(shift=[1, 2, 4], scale=[0.5, 1]), np.reshape([0.0, 7], (2, 1, 1))
    assert grid.shift.tolist() == [[1, 1], [2, 2], [4, 4]]
    expected = exact_step(np.asarray(grid.shift), np.asarray(grid.scale), s)
    np.testing.assert_allclose(oe.step_size(grid, s), expected, rtol=1e-5)
    np.testing.assert_allclose(oe.step_size(grid, 7.0), expected[1], rtol=1e-5)
    steps = jax.vmap(lambda ell: oe.step_size(ell, 1.0))(Shifted.grid(shift=[1, 2, 4]))
    np.testing.assert_allclose(steps, [1 / 6, 1 / 12, 1 / 30], rtol=1e-6)


def test_a_whole_sweep_is_audited():
    grid = Shifted.grid(shift=[1, 2, 4], scale=[0.01, 1])
    run = lambda ell: oe.minimize(x_minus_log, 0.1, oe.ell_gd(ell), max_steps=20, tol=0)
    holds = oe.theory.audit(grid, jax.vmap(jax.vmap(run))(grid)).holds
    assert holds.tolist() == [[False, True]] * 3  # f″ = (1 − f′)².


def test_fields_may_be_negative_or_infinite_whatever_their_names():
    class Capped(oe.Family):
        l0: float
        cap: float

        def __call__(self, s):
            return jnp.exp(self.l0) + jnp.minimum(s, self.cap)

    expected = oe.step_size(oe.Affine(np.exp(-2), 1), 3.0)
    assert oe.step_size(Capped(-2, np.inf), 3.0) == pytest.approx(float(expected))


def test_mistakes_are_named():
    class Silent(oe.Family):
        shift: float

    for call, error, said in [
        (lambda: Silent(1), TypeError, "`Silent` has no `__call__`"),
        (lambda: Shifted("1"), TypeError, "`shift` must be a real number"),
        (lambda: Shifted(1, None), TypeError, "`scale` must be a real number"),
        (lambda: Shifted(np.nan), ValueError, "`shift` must be a number"),
        (lambda: Shifted.grid(["1"]), TypeError, "`shift` must be a real number"),
        (lambda: Shifted.grid(shft=[1]), TypeError, "takes shift, scale"),
        (lambda: oe.ell_gd(Shifted.grid([1, 2])), ValueError, "jax.vmap"),
        (lambda: oe.ell_sgd(Shifted(1)), ValueError, "unknown here.*`grad_bound`"),
        (lambda: apply(oe.ell_gd(Shifted), 1.0), TypeError, "Pass an instance"),
    ]:
        with pytest.raises(error, match=said):
            call()


def family(base=Shifted, **body):
    return type("Mine", (base,), body)


def derive(self):
    object.__setattr__(self, "floor", self.shift**2)


def field(**metadata):
    default = dataclasses.field(default=2, metadata=metadata)
    return family(__annotations__={"degree": int}, degree=default)


def polynomial(self, s):
    return jnp.polyval(jnp.atleast_1d(self.shift), s)


NOT_FIELDS = {
    "`scale: float = ...`": lambda: family(scale=100.0),
    "overrides the field `l1`": lambda: family(oe.Affine, l1=property(lambda _: 2.0)),
    "overrides the field `shift`": lambda: type(
        "Mine", (type("Mixin", (), {"shift": 2}), Shifted), {}
    ),
    r"stores \['floor'\].*`@property`": lambda: family(__post_init__=derive)(2),
    "`degree` can't be static": lambda: field(static=True),
    "can't be static.*class attribute": lambda: field(pytree_node=False),
    "cached `floor`": lambda: family(floor=functools.cached_property(derive)),
    "own `__init__`": lambda: family(__init__=lambda self: None),
    "dataclass already": lambda: dataclasses.dataclass(family()),
    "Drop its decorator": lambda: dataclasses.dataclass(frozen=True)(family(oe.Affine)),
    "returns nothing": lambda: family(__call__=lambda self, s: None)(1),
    "Write `return`": lambda: oe.step_size(lambda s: None, 1.0),
    "as one vector": lambda: family(__call__=polynomial)(jnp.array([3.0, 2, 1])),
}


@pytest.mark.parametrize("said", NOT_FIELDS)
def test_whatever_is_no_field_is_refused(said):
    with pytest.raises((TypeError, ValueError), match=said):
        NOT_FIELDS[said]()


def test_a_property_a_constant_and_a_grid_of_a_formula_that_reduces_are_fine():
    class Softer(Shifted):
        scale: float = 3.0
        degree = 2

        @property
        def root(self):
            return self.scale ** (1 / self.degree)

        def __call__(self, s):
            return jnp.prod(jnp.stack([self.root * (self.shift + s)] * self.degree))

    grid, expected = Softer.grid([1, 2]), exact_step(np.array([1, 2]), 3, 1)
    for step in (oe.step_size, jax.jit(oe.step_size), jax.vmap(oe.step_size, (0, None))):
        np.testing.assert_allclose(step(grid, 1.0), expected, rtol=1e-5)


def test_a_class_from_a_script_is_the_same_ell_in_a_worker():
    class Local(oe.Family):
        shift: float = 1.0

        def __call__(self, s):
            return (self.shift + s) ** 2

    class Child(Local):
        scale: float = 1.0

        def __call__(self, s):
            return self.scale * super().__call__(s)

    worker = """
import pickle, sys, jax, optax_ell as oe
ell = pickle.load(sys.stdin.buffer)
print(*(jax.jit(oe.step_size)(x, 1.0) for x in (ell, type(ell)(2, 5))))
"""
    sent = cloudpickle.dumps(Child(10, 3))
    steps = subprocess.check_output([sys.executable, "-c", worker], input=sent).split()
    expected = exact_step(10, 3, 1), exact_step(2, 5, 1)
    np.testing.assert_allclose([*map(float, steps)], expected, rtol=1e-5)
    assert pickle.loads(sent) == Child(10, 3)


def with_another_formula(base, *fields):
    class LogLinear(base):
        def __call__(self, s):
            return self.l0 + s * jnp.log1p(s)

    return LogLinear(*fields)


OWN = {
    "Shifted": Shifted(2, 3),
    "Constant": with_another_formula(oe.Constant, 4),
    "Affine": with_another_formula(oe.Affine, 4, 1),
    "Power": with_another_formula(oe.Power, 4, 1, 1),
    "Exponential": with_another_formula(oe.Exponential, 4, 1),
}


def answers(ell):
    theory, grad, agd = oe.theory, jnp.array([60.0, -80.0]), oe.ell_agd(ell)
    budget = {"gap": 1.0, "tol": 0.5, "grad_bound": 3.0}
    with pytest.raises(TypeError, match="needs `value`"):
        agd.update(grad, agd.init(grad), grad)
    with pytest.raises(ValueError, match="Pass `grad_bound`"):
        theory.steps_nonconvex(ell, gap=1.0, tol=0.5)
    run = oe.minimize(x_minus_log, 0.1, oe.ell_gd(ell), max_steps=9, tol=0)
    curve = oe.plot.curvature([1.0], [1.0], ell).lines[0].get_ydata()
    plt.close()
    return [
        run.params,
        theory.audit(ell, run),
        curve,
        apply(oe.ell_sgd(ell, grad_bound=100.0), grad),
        agd.update(grad, agd.init(grad), grad, value=0.0)[0],
        theory.sure_decrease(ell, 2.0),
        theory.q(ell, 1.0, 2.0),
        theory.steps_nonconvex(ell, **budget),
        theory.stochastic_budget(ell, sigma=1, failure_probability=0.1, **budget),
    ]


@pytest.mark.parametrize("name", quick(OWN, "Shifted"))
def test_it_gives_the_answers_of_a_plain_function(name):
    assert_trees_close(answers(OWN[name]), answers(lambda s: OWN[name](s)), rtol=1e-6)


@pytest.mark.parametrize("name", OWN)
def test_its_step_is_that_of_its_own_formula(name):
    v = (np.arange(1000) + 0.5) / 1000
    expected = np.mean(1 / jax.vmap(OWN[name])(100 * (1 + v)))
    assert oe.step_size(OWN[name], 100.0) == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.parametrize(
    "ell", [oe.Constant(2), oe.Affine(2, 3), oe.Power(2, 3, 2.5), oe.Exponential(2, 3)]
)
def test_a_subclass_that_keeps_the_formula_keeps_its_range_and_its_ratio(ell):
    class Tagged(type(ell)):
        rho: float = 7.0  # A new field, unless the formula has it.

    tagged, grads = Tagged(*jax.tree.leaves(ell)), jnp.array([3e20, 4e20])
    assert_trees_close(apply(oe.ell_gd(tagged), grads), apply(oe.ell_gd(ell), grads), 0)
    assert oe.theory.ratio(tagged, grad_bound=1) == oe.theory.ratio(ell, grad_bound=1)
