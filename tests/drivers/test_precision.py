"""A GPU or TPU rounds matrix products by default, which the optimality check can't bear."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_ell as oe

X = np.ones((7, 3), "float32")  # Only the loss has an axis of length 7.


def plain(w, x):
    return jnp.sum(jnp.cosh(x @ w))


@jax.custom_jvp
def with_a_rule(w, x):
    return plain(w, x)


@with_a_rule.defjvp
def _(primals, tangents):
    (w, x), (dw, dx) = primals, tangents
    return plain(w, x), jnp.sinh(x @ w) @ (x @ dw + dx @ w)


def precisions(function):
    """Those of the loss's products, as a GPU would get them."""
    text = jax.jit(function).trace(X).lower(lowering_platforms=("cuda",)).as_text()
    lines = [x for x in text.splitlines() if "dot_general" in x and "tensor<7x" in x]
    assert lines
    return {(re.findall(r"precision = \[(\w+)", x) or ["DEFAULT"])[0] for x in lines}


def solve(x, fun=plain, **options):
    return oe.minimize(fun, jnp.ones(3), optax.sgd(0.1), args=(x,), **options).params.sum()


@pytest.mark.parametrize("fun", [plain, with_a_rule], ids=["plain", "custom rule"])
def test_a_checked_or_differentiated_minimum_gets_full_precision(fun):
    assert precisions(lambda x: solve(x, fun)) == {"HIGHEST"}
    slope = jax.grad(lambda x: solve(x, fun, tol=1e-3, implicit_diff=True))
    assert precisions(slope) == {"HIGHEST"}
    assert jax.config.jax_default_matmul_precision is None


@pytest.mark.parametrize(
    ("chosen", "tol", "expected"), [(None, 1e-3, "DEFAULT"), ("high", None, "HIGH")]
)
def test_any_other_run_keeps_the_users_precision(chosen, tol, expected):
    with jax.default_matmul_precision(chosen) if chosen else contextlib.nullcontext():
        assert precisions(lambda x: solve(x, tol=tol)) == {expected}
