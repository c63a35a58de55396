"""References and small problems that several test files use."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import optax
import pytest

import optax_ell as oe

BARRIER_ELL = oe.Power(800.0, 2.0, 2.0)


def barrier(x):
    return -jnp.log(x) - jnp.log(0.1 - x)


def two_exponentials(x):
    return jnp.sum(jnp.exp(x) + jnp.exp(1 - x))


def half_square(x):
    return sum(jnp.sum(jnp.abs(leaf) ** 2) for leaf in jax.tree.leaves(x)) / 2


def x_minus_log(x):
    return x - jnp.log(x)


def exact_ell(ell):
    """A built-in family as an mpmath function."""
    fields = [mpmath.mpf(float(x)) for x in jax.tree.leaves(ell)]
    formula = {
        oe.Constant: lambda s, l0: l0,
        oe.Affine: lambda s, l0, l1: l0 + l1 * s,
        oe.Power: lambda s, l0, l1, rho: l0 + l1 * s**rho,
        oe.Exponential: lambda s, l0, l1: l0 + l1 * s**2 * mpmath.exp(s),
    }[type(ell)]
    return lambda s: formula(s, *fields)


def exact_step(ell, s, weight=lambda v: 1):
    """∫₀¹ weight(v) dv / ell(s + sv), by 25-digit adaptive quadrature."""
    with mpmath.workdps(25):
        s = mpmath.mpf(s)
        cuts = [0, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 1]
        scale = ell(s)  # mpmath's tolerance is absolute.
        integrand = lambda v: weight(v) * scale / ell(s + s * v)
        return mpmath.quad(integrand, cuts, method="gauss-legendre") / scale


def assert_trees_close(actual, desired, rtol=1e-5, atol=0.0):
    assert jax.tree.structure(actual) == jax.tree.structure(desired)
    for a, d in zip(jax.tree.leaves(actual), jax.tree.leaves(desired), strict=True):
        np.testing.assert_allclose(a, d, rtol=rtol, atol=atol)


def lane(tree, *index):
    return jax.tree.map(lambda x: x[index], tree)


def apply(transform, grads):
    return transform.update(grads, transform.init(grads))[0]


class Counted:
    """Wraps a function, counting how often it is traced and how often it runs."""

    def __init__(self, fun):
        self.fun, self.traces, self._runs = fun, 0, []

    def __call__(self, *args):
        self.traces += 1
        jax.debug.callback(lambda: self._runs.append(1))
        return self.fun(*args)

    @property
    def runs(self):
        jax.effects_barrier()
        return len(self._runs)


def start(dtype="float32"):
    return {
        "w": jnp.linspace(-2, 4, 8).reshape(2, 4).astype(dtype),
        "b": jnp.full(2, 3, dtype),
    }


def loss(params):
    return sum(map(two_exponentials, jax.tree.leaves(params)))


@functools.cache
def stepper(optimizer, fun=loss):
    """One step of a hand-written training loop."""

    def step(params, state):
        value, grad = jax.value_and_grad(fun)(params)
        grad = optax.tree.conj(grad)
        updates, state = optax.with_extra_args_support(optimizer).update(
            grad, state, params, value=value, grad=grad, value_fn=fun
        )
        return optax.apply_updates(params, updates), state

    return jax.jit(step)


def train(optimizer, steps, fun=loss, params=None):
    params = start() if params is None else params
    carry = params, optimizer.init(params)
    for _ in range(steps):
        carry = stepper(optimizer, fun)(*carry)
    return carry


def quick(cases, *kept):
    """`cases` for `parametrize`. All but those that are `kept` are marked slow."""
    return [x if x in kept else pytest.param(x, marks=pytest.mark.slow) for x in cases]


def mixture(z, y):
    """Two Gaussians. Shifting both logits changes nothing."""
    logits, means, log_widths = z.reshape(3, 1, 2)
    each = jax.scipy.stats.norm.logpdf(y[:, None], means, jnp.exp(log_widths))
    return -jax.nn.logsumexp(jax.nn.log_softmax(logits) + each, axis=1).mean()


class Shifted(oe.Family):
    """A user's family. `tests/states` holds pickles that name it."""

    shift: float
    scale: float = 1.0

    def __call__(self, s):
        return self.scale * (self.shift + s) ** 2
