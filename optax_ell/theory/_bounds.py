"""The paper's q-function and the bounds built on it. All are traceable."""

from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from optax_ell._ell.families import Ell, check_ell, evaluate
from optax_ell._ell.quadrature import legendre
from optax_ell._ell.step import Options, integrate
from optax_ell._numerics.checks import check_norms, nan_unless
from optax_ell._numerics.norm import Norm, tree_norm
from optax_ell._numerics.trees import dot

_NODES_PER_OCTAVE = 32


def q(ell: Ell, change: ArrayLike, grad_norm: ArrayLike) -> jax.Array:
    """Computes q(z; a) = ∫₀ᶻ dv / ℓ(a + v), elementwise (Definition 4.1).

    A gradient of norm a = `grad_norm` can't change by z = `change` within a shorter
    distance.

    >>> import optax_ell as oe
    >>> print(f"{oe.theory.q(oe.Affine(1.0, 1.0), 1.0, 0.0):.5f}")  # ln 2
    0.69315
    """
    return _elementwise(_q, ell, grad_norm=grad_norm, change=change)


def q_inverse(ell: Ell, distance: ArrayLike, grad_norm: ArrayLike) -> jax.Array:
    """Computes the z with q(z; a) = `distance`, elementwise; inf from q_max(a) on.

    >>> import optax_ell as oe
    >>> print(f"{oe.theory.q_inverse(oe.Affine(1.0, 1.0), 1.0, 0.0):.4f}")  # e − 1
    1.7183
    """
    return _elementwise(_q_inverse, ell, grad_norm=grad_norm, distance=distance)


def q_max(ell: Ell, grad_norm: ArrayLike) -> jax.Array:
    """Computes q(∞; a), elementwise: no closer point lies outside f's domain.

    That needs f or ‖∇f‖ to tend to ∞ at the boundary. Past the dtype's range, ℓ is taken
    to go on as a power of s.

    >>> import optax_ell as oe
    >>> print(f"{oe.theory.q_max(oe.Power(1.0, 1.0, 2.0), 0.0):.4f}")  # π/2
    1.5708
    """
    return _elementwise(_q_max, ell, grad_norm=grad_norm)


def gradient_change_bound(
    ell: Ell, grad: chex.ArrayTree, step: chex.ArrayTree
) -> jax.Array:
    """Bounds ‖∇f(x + step) − ∇f(x)‖ by q⁻¹(‖step‖; ‖grad‖) (Lemma 4.3).

    >>> import optax_ell as oe
    >>> bound = oe.theory.gradient_change_bound(oe.Constant(2.0), [1.0, 0.0], [3.0, 4.0])
    >>> print(f"{bound:.3f}")
    10.000
    """
    return q_inverse(ell, tree_norm(step).value, tree_norm(grad).value)


def value_upper_bound(
    ell: Ell, value: ArrayLike, grad: chex.ArrayTree, step: chex.ArrayTree
) -> jax.Array:
    """Bounds f(x + step), given f and ∇f at x (Lemma 4.5); inf if the step is too long.

        f(x + step) ≤ value + ⟨grad, step⟩ + ∫₀^‖step‖ q⁻¹(t; ‖grad‖) dt

    Conjugate a complex `grad` first, as for an Optax update.

    >>> import optax_ell as oe
    >>> print(f"{oe.theory.value_upper_bound(oe.Constant(2.0), 1.0, 2.0, 3.0):.3f}")
    16.000
    """
    norms = {"grad_norm": tree_norm(grad).value, "distance": tree_norm(step).value}
    return dot(grad, step) + value + _elementwise(_remainder, ell, **norms)


def sure_decrease(ell: Ell, grad_norm: ArrayLike) -> jax.Array:
    """Computes D(s) = s² ∫₀¹ (1 − v) dv / ℓ(s + sv), elementwise (Corollary 4.6).

    The step γ from a point with gradient norm s lowers f by at least this.

    >>> import optax_ell as oe
    >>> print(oe.theory.sure_decrease(oe.Constant(2.0), 4.0))
    4.0
    """
    check_ell(ell, scalar=False)
    s = check_norms("grad_norm", grad_norm)
    integral = integrate(ell, Norm(s, jnp.ones_like(s)), Options(tapered=True))
    s, mantissa, scale = jnp.broadcast_arrays(s, *integral)
    return s * scale * mantissa * (s * scale)


def _elementwise(
    function: Callable[..., jax.Array], ell: Ell, **norms: ArrayLike
) -> jax.Array:
    check_ell(ell)
    arrays = jnp.broadcast_arrays(*(check_norms(*item) for item in norms.items()))
    stacked = jnp.stack([x.ravel() for x in arrays], axis=1)

    def one(row: jax.Array) -> jax.Array:
        valid = jnp.all(row >= 0) & (evaluate(ell, row[0]) > 0)
        return nan_unless(valid, function(ell, *row))

    # One at a time, since each takes a table over the dtype's whole range.
    return jax.lax.map(one, stacked).reshape(arrays[0].shape)


def _edges(ell: Ell, a: jax.Array) -> jax.Array:
    """0 and the powers of two, held at the last before ℓ(a + v) overflows."""
    info = np.finfo(a.dtype)
    powers = np.append(0, 2.0 ** np.arange(info.minexp + 24, info.maxexp - 1))
    edges = jnp.asarray(powers, a.dtype)
    # The headroom keeps 1/ℓ and its derivatives normal.
    values = jax.lax.stop_gradient(evaluate(ell, a + edges))
    last = jnp.maximum(jnp.sum(values < info.max / 2**12) - 1, 0)
    return jnp.minimum(edges, edges[last])


def _panels(
    ell: Ell, a: jax.Array, low: jax.Array, high: jax.Array, power: int = 0
) -> jax.Array:
    """∫ v^power dv / ℓ(a + v) from each `low` to its `high`."""
    nodes, weights = (x.astype(a.dtype)[None] for x in legendre(_NODES_PER_OCTAVE))
    low, width = low.reshape(-1, 1), (high - low).reshape(-1, 1)
    v = low + width * nodes
    values = jnp.minimum(evaluate(ell, a + v), np.finfo(a.dtype).max)
    terms = nan_unless(values > 0, _quotient(width, values) * weights * v**power)
    return jnp.sum(terms, axis=1).reshape(high.shape)


def _quotient(a: jax.Array, b: jax.Array) -> jax.Array:
    """a / b, with a derivative that never forms b², which may be out of range."""
    fixed = jax.lax.stop_gradient(b)
    return a / fixed / (1 + (b - fixed) / fixed)


def _q(ell: Ell, a: jax.Array, z: jax.Array, power: int = 0) -> jax.Array:
    edges = _edges(ell, a)
    edges = jnp.where(edges <= z, edges, z)
    return jnp.sum(_panels(ell, a, edges[:-1], edges[1:], power))


def _q_max(ell: Ell, a: jax.Array) -> jax.Array:
    edges = _edges(ell, a)
    # The tail is that of a power of s: the steeper of ℓ's slopes here and an octave back.
    end = a + edges[-1]
    value, rise = jax.jvp(lambda s: evaluate(ell, s), (end,), (end,))
    octave = jnp.log2(_quotient(value, evaluate(ell, end / 2)))
    excess = jnp.maximum(_quotient(rise, value), octave) - 1
    endless = excess < 64 * np.finfo(a.dtype).eps
    tail = _quotient(end, value) / jnp.where(endless, 1, excess)
    tail = jnp.where(endless, np.inf, jnp.where(jnp.isnan(tail), 0, tail))
    return jnp.sum(_panels(ell, a, edges[:-1], edges[1:])) + tail


def _q_inverse(ell: Ell, a: jax.Array, t: jax.Array) -> jax.Array:
    edges = _edges(ell, a)
    table = jnp.cumsum(jnp.append(0, _panels(ell, a, edges[:-1], edges[1:])))
    reachable = t < table[-1]
    t = jnp.where(reachable, t, 0)
    index = jnp.maximum(jnp.sum(table < t) - 1, 0)
    low = edges[index]

    def bisect(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = ends[0] + (ends[1] - ends[0]) / 2
        short = table[index] + _panels(ell, a, low, middle) < t
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    digits = np.finfo(a.dtype).nmant + 1
    _, z = jax.lax.fori_loop(0, digits, bisect, (low, edges[index + 1]))
    z = jax.lax.stop_gradient(jnp.where(t > 0, z, 0))

    def newton(z: jax.Array) -> jax.Array:
        step = (t - _q(ell, a, z)) * evaluate(ell, a + z)
        return z + (step - jax.lax.stop_gradient(step))

    # Newton steps of length 0 carry the implicit function's derivatives: one step the
    # first, two steps the first three. The second avoids 0, where ℓ may have none.
    z = newton(z)
    z = jnp.where(t > 0, newton(jnp.where(t > 0, z, edges[1])), z)
    z = jnp.where(reachable, z, np.inf)
    return nan_unless(~jnp.isnan(table[-1]), z)


def _remainder(ell: Ell, a: jax.Array, t: jax.Array) -> jax.Array:
    """∫₀ᵗ q⁻¹, which is ∫ v dv / ℓ(a + v) from 0 to q⁻¹(t)."""
    z = _q_inverse(ell, a, t)
    return jnp.where(z == np.inf, z, _q(ell, a, jnp.where(z == np.inf, 0, z), power=1))
