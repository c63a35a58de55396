"""Linear systems in a Hessian that is known only by its products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._numerics.norm import norm_dtype, tree_norm
from optax_ell._numerics.trees import (
    cast_like,
    combine,
    divide,
    dot,
    magnitude,
    multiply,
    tree_where,
    widen_tree,
)

Product = Callable[[Any], Any]
_ROUNDS, _PROBES = 5, 2


def probe(like: Any, seed: Any) -> Any:
    """A fixed direction that looks random, with entries of about 1, in float32 or better.

    A small hash, because `jax.random` would take longer to compile than most losses.
    """
    dtype, (leaves, structure) = norm_dtype(like), jax.tree.flatten(like)

    def uniform(x: jax.Array, stream: int) -> jax.Array:
        bits = jnp.arange(x.size, dtype=np.uint32).reshape(x.shape)
        for salt in (jnp.asarray(seed).astype(np.uint32), np.uint32(stream), np.uint32(1)):
            bits = (bits + salt + 1) * np.uint32(0x9E3779B1)  # 2³² over the golden ratio.
            bits ^= bits >> 15
        return (bits.astype(dtype) / 2.0**31 - 1) * 3**0.5

    def fill(index: int, x: jax.Array) -> jax.Array:
        noise = uniform(x, 2 * index)
        if jnp.iscomplexobj(x):
            noise = jax.lax.complex(noise, uniform(x, 2 * index + 1))
        return jnp.zeros_like(x, noise.dtype) + noise  # The zeros lend their sharding.

    return jax.tree.unflatten(structure, [fill(*pair) for pair in enumerate(leaves)])


def rescaled(product: Product, scale: Any, like: Any) -> Product:
    """v ↦ S·H·S·v, for a `product` that takes the dtypes of `like`."""
    inner = lambda v: cast_like(product(cast_like(v, like)), v)
    return lambda v: multiply(scale, inner(multiply(scale, v)))


def equilibrate(product: Product, like: Any) -> tuple[Any, Any]:
    """A diagonal S that gives the rows of S·H·S about unit length; and which rows are 0.

    This is Ruiz's iteration (2001), with the rows' lengths estimated from products with
    random vectors, as by Bradley and Murray (2011). It takes out the parameters' units.
    """
    ones = jax.tree.map(lambda x: jnp.ones_like(x.real), widen_tree(like, norm_dtype(like)))
    zeros = optax.tree.zeros_like(ones)

    def refine(index: jax.Array, state: Any) -> Any:
        scale, rows, flat = state
        image = rescaled(product, scale, like)(probe(like, index + 1))
        rows = jax.tree.map(lambda r, x: r + jnp.abs(x) / _PROBES, rows, image)
        shrink = lambda s, r: s / jnp.sqrt(jnp.where(r == 0, 1, r))
        done = jax.tree.map(shrink, scale, rows), zeros
        scale, rest = tree_where((index + 1) % _PROBES == 0, done, (scale, rows))
        return scale, rest, jax.tree.map(lambda f, r: f & (r == 0), flat, rows)

    start = ones, zeros, jax.tree.map(lambda x: x > 0, ones)
    scale, _, flat = jax.lax.fori_loop(0, _ROUNDS * _PROBES, refine, start)
    return scale, flat


class Solution(NamedTuple):
    x: Any
    converged: jax.Array
    curvature: jax.Array  # pᵀAp/pᵀp along the last direction.


def conjugate_gradients(
    product: Product,
    b: Any,
    start: Any,
    *,
    tol: float,
    max_steps: int,
    radius: Any = np.inf,
) -> Solution:
    """Solves A·x = b until the residual has shrunk by `tol`, from ‖b‖·`start`.

    It gives up once A shows no positive curvature, or x is longer than `radius`. JAX's
    own `cg` reports neither, and can't take sharded parameters on an explicit mesh.
    """
    size = tree_norm(b).value
    residual = combine((1, divide(b, size)), (-1, product(start)))
    squared = dot(residual, residual)
    goal = tol**2 * squared

    def unfinished(state: Any) -> jax.Array:
        x, _, _, squared, curvature, count = state
        near = ~(magnitude(x) * size > radius)
        return (squared > goal) & (curvature > 0) & near & (count < max_steps)

    def improve(state: Any) -> Any:
        x, r, p, squared, _, count = state
        image = product(p)
        bend = dot(p, image)
        alpha = jnp.where(bend <= 0, 0, squared / jnp.where(bend == 0, 1, bend))
        x, r = combine((1, x), (alpha, p)), combine((1, r), (-alpha, image))
        left = dot(r, r)
        turned = combine((1, r), (left / squared, p))
        return x, r, turned, left, bend / dot(p, p), count + 1

    state = start, residual, residual, squared, jnp.ones_like(squared), 0
    x, _, _, squared, curvature, _ = jax.lax.while_loop(unfinished, improve, state)
    return Solution(combine((size, x)), squared <= goal, curvature)
