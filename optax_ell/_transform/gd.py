"""The step γ·g as an Optax transformation, and gradient descent with it."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_ell._ell.families import Ell, check_ell, formula
from optax_ell._ell.step import Options, Scaled, check_options, integrate
from optax_ell._interface import VectorOptimizer
from optax_ell._numerics.checks import nan_unless
from optax_ell._numerics.meshes import vary, varying_axes
from optax_ell._numerics.norm import Norm, norm_dtype, tree_norm, widen


class ScaleByEllSmoothnessState(NamedTuple):
    """What the last update saw. It is there to be logged; no update depends on it.

    `update` also takes None or `optax.EmptyState()`, as clipping does, and hands it back.

    Attributes:
        grad_norm: ‖g‖. It may overflow to inf where the update is still right.
        ell_step_size: γ(‖g‖), before `ell_sgd`'s factor. It may underflow to 0.

    >>> import optax, optax_ell as oe
    >>> optimizer = oe.ell_gd(oe.Constant(4.0))
    >>> _, state = optimizer.update([3.0, 4.0], optimizer.init([0.0, 0.0]))
    >>> print(state.grad_norm, optax.tree.get(state, "ell_step_size"))
    5.0 0.25
    """

    grad_norm: jax.Array
    ell_step_size: jax.Array


def scale_by_ell_smoothness(
    ell: Ell,
    *,
    num_nodes: int | None = None,
    axis_name: Hashable | None = None,
    integral_free: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Scales gradients by the step size for ‖∇²f‖ ≤ ℓ(‖∇f‖).

        g → γ·g,    γ = ∫₀¹ dv / ℓ(‖g‖(1 + v))

    With `Affine(1, ln 2 / c)` it passes small gradients unchanged and caps the norm at c,
    so it can replace `optax.clip_by_global_norm(c)` in a chain whose other links stay.

    The norm is that of the whole pytree, so chain this before anything that rescales
    gradients. It keeps their sign; `ell_gd` is the version that descends. The update
    is NaN if a gradient is not finite or ℓ turns out non-positive or NaN.

    Args:
        ell: A `Family`, or any positive, non-decreasing JAX function.
        num_nodes: The number of quadrature nodes. The default suits ℓ and the dtype.
        axis_name: The `shard_map` axis, or tuple of axes, along which the gradient's
            own entries are split. Sharding under plain `jit` needs none. Nor does
            data-parallel training, where each device holds the whole averaged gradient:
            under `pmap`, naming the axis would count that gradient once per device, and
            shorten the step.
        integral_free: Use the more cautious γ = 1/ℓ(2‖g‖) of Remark 4.7.

    >>> import jax.numpy as jnp, optax_ell as oe
    >>> transform = oe.scale_by_ell_smoothness(oe.Affine(1.0, 1.0))
    >>> grad = jnp.array([3e20, 4e20])
    >>> print(transform.update(grad, transform.init(grad))[0].round(3))
    [0.416 0.555]

    References:
        Tyurin, Toward a Unified Theory of Gradient Descent under Generalized
        Smoothness, ICML 2025. (The step.)

        Li et al., Convex and Non-convex Optimization Under Generalized Smoothness,
        NeurIPS 2023. (ℓ-smoothness.)

        Zhang et al., Why Gradient Clipping Accelerates Training: A Theoretical
        Justification for Adaptivity, ICLR 2020. (Clipping, for an affine ℓ.)
    """
    return scaled_step(ell, 1.0, check_options(num_nodes, integral_free), axis_name)


def ell_gd(
    ell: Ell,
    *,
    num_nodes: int | None = None,
    axis_name: Hashable | None = None,
    integral_free: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent for a known ℓ: the paper's Algorithm 1.

        g → −γ·g,    γ = ∫₀¹ dv / ℓ(‖g‖(1 + v))

    If ‖∇²f‖ ≤ ℓ(‖∇f‖), and f or ‖∇f‖ tends to ∞ at any boundary of f's domain, each
    step stays in the domain and lowers f by at least γ‖g‖²/4. That is for the exact γ,
    which the quadrature can miss at a sharp bend of ℓ; `integral_free` is safe there.
    The arguments are those of `scale_by_ell_smoothness`.

    >>> import jax.numpy as jnp, optax_ell as oe
    >>> f = lambda x: jnp.exp(x) + jnp.exp(1 - x)
    >>> result = oe.minimize(f, 80.0, oe.ell_gd(oe.Affine(3.3, 1.0)), max_steps=200)
    >>> print(f"{result.params:.4f}")
    0.5000
    """
    return scaled_step(ell, -1.0, check_options(num_nodes, integral_free), axis_name)


def scaled_step(
    ell: Ell,
    factor: ArrayLike,
    options: Options,
    axis_name: Hashable | None,
) -> optax.GradientTransformationExtraArgs:
    """g → factor·γ·g."""
    check_ell(ell)

    def init(params: optax.Params) -> ScaleByEllSmoothnessState:
        dtype = norm_dtype(params)
        state = ScaleByEllSmoothnessState(jnp.zeros((), dtype), jnp.zeros((), dtype))
        # Under `shard_map` it differs where the norm will, so that a scan can carry it.
        return vary(state, varying_axes(params) - set(jax.tree.leaves(axis_name)))

    def update(
        updates: optax.Updates,
        state: ScaleByEllSmoothnessState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, ScaleByEllSmoothnessState]:
        del params, extra_args
        norm = tree_norm(updates, axis_name)
        gamma = gamma_at(ell, norm, options)
        mantissa = gamma.mantissa * jnp.asarray(factor, gamma.mantissa.dtype)
        step = Scaled(nan_unless(jnp.isfinite(norm.mantissa), mantissa), gamma.scale)
        if jax.tree.leaves(state):  # Clipping's state has none, and stays as it is.
            seen = (x.astype(state.grad_norm.dtype) for x in (norm.value, gamma.value))
            state = vary(ScaleByEllSmoothnessState(*seen), varying_axes(state))
        return scale_tree(step, updates), state

    return VectorOptimizer(init, update)


def gamma_at(ell: Ell, norm: Norm, options: Options) -> Scaled:
    """`integrate`, made safe to differentiate at a zero gradient."""
    if formula(ell):
        return integrate(ell, norm, options)
    # A callable such as 1 + √s has no derivative at 0, though the update γ·g has one.
    # So the quadrature never sees 0, and ℓ(0) is taken at a constant.
    zero = norm.mantissa == 0
    away = Norm(jnp.where(zero, 1, norm.mantissa), jnp.where(zero, 1, norm.scale))
    origin = Norm(jnp.zeros_like(norm.mantissa), jnp.ones_like(norm.scale))
    at_zero = integrate(ell, origin, Options(integral_free=True))
    return optax.tree.where(zero, at_zero, integrate(ell, away, options))


@jax.jit
def scale_tree(step: Scaled, updates: optax.Updates) -> optax.Updates:
    """step·updates, each leaf in its own dtype."""
    # XLA would otherwise multiply constant factors together, and leave the range.
    step = jax.lax.optimization_barrier(step)

    def scale(leaf: jax.Array) -> jax.Array:
        if leaf.dtype == jax.dtypes.float0:
            return leaf
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            raise TypeError(
                f"`updates` has a leaf of dtype {leaf.dtype}, which can't hold a scaled "
                "gradient. Cast it to a floating type."
            )
        return step.times(widen(leaf, step.scale.dtype)).astype(leaf.dtype)

    return jax.tree.map(scale, updates)
