"""The step size γ(s) = ∫₀¹ dv / ℓ(s + sv), in extended range."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from optax_ell._ell.families import (
    Affine,
    Constant,
    Ell,
    Exponential,
    Power,
    check_ell,
    coefficients,
    evaluate,
    formula,
)
from optax_ell._ell.family import Family, sweep_shape
from optax_ell._ell.quadrature import GENTLE_RHO, Rule, default_num_nodes, step_rule
from optax_ell._numerics import checks
from optax_ell._numerics.lanes import lazy_where_on_cpu
from optax_ell._numerics.norm import Norm

# A rule this short is unrolled, which makes a sweep several times faster.
_UNROLLED = 16
_MAX_NODES = 4096  # Finding the nodes takes cubic time.


class Scaled(NamedTuple):
    """The number mantissa·scale², where scale is a power of two."""

    mantissa: jax.Array
    scale: jax.Array

    def times(self, x: jax.Array) -> jax.Array:
        """The product with `x`, ordered so that it underflows only if it must."""
        scale = self.scale.astype(x.dtype)
        return x * scale * scale * self.mantissa.astype(x.dtype)

    @property
    def value(self) -> jax.Array:
        return self.mantissa * self.scale * self.scale


class Options(NamedTuple):
    """Which integral to take, and how."""

    num_nodes: int | None = None
    integral_free: bool = False
    tapered: bool = False  # Weigh by 1 − v, as the sure decrease does.

    def rule(self, dtype: np.dtype, *, gentle: bool) -> Rule:
        if self.integral_free or self.num_nodes == 0:  # One node, at v = 1 or at v = 0.
            return Rule(np.full(1, self.integral_free, dtype), np.ones(1, dtype))
        count = self.num_nodes or default_num_nodes(dtype, gentle=gentle) + self.tapered
        nodes, weights = step_rule(count, dtype)
        return Rule(nodes, weights * (1 - nodes) if self.tapered else weights)


POINTWISE = Options(num_nodes=0)  # 1/ℓ(s) itself, in the integral's extended range.


def check_options(num_nodes: Any, integral_free: bool) -> Options:
    integral_free = checks.check_flag("integral_free", integral_free)
    if num_nodes is None:
        return Options(None, integral_free)
    if integral_free:
        raise ValueError("`integral_free=True` uses no quadrature; drop `num_nodes`.")
    count = checks.check_count("num_nodes", num_nodes, at_least=1, at_most=_MAX_NODES)
    return Options(count)


def step_size(
    ell: Ell,
    grad_norm: ArrayLike,
    *,
    num_nodes: int | None = None,
    integral_free: bool = False,
) -> jax.Array:
    """Computes γ(s) = ∫₀¹ dv / ℓ(s + sv), elementwise over s = `grad_norm`.

    Args:
        ell: A `Family`, whose parameters broadcast against `grad_norm`, or any
            positive, non-decreasing JAX function of a scalar.
        grad_norm: The gradient norms s ≥ 0.
        num_nodes: The number of quadrature nodes. The default suits ℓ and the dtype.
        integral_free: Return the more cautious 1/ℓ(2s) of the paper's Remark 4.7.

    Returns:
        γ, in float32 or the wider precision of `grad_norm`. It is NaN where ℓ turns
        out non-positive or NaN.

    >>> import optax_ell as oe
    >>> print(f"{oe.step_size(oe.Affine(1.0, 1.0), 1.0):.6f}")  # ln(3/2)
    0.405465
    """
    check_ell(ell, scalar=False)
    options = check_options(num_nodes, integral_free)
    s = checks.check_norms("grad_norm", grad_norm)
    return integrate(ell, Norm(s, jnp.ones_like(s)), options).value


def integrate(ell: Ell, norm: Norm, options: Options) -> Scaled:
    """∫₀¹ dv / ℓ(s + sv) at s = `norm`; NaN if ℓ or s is invalid."""
    if kind := formula(ell):
        fields = (_held(x, norm.mantissa.dtype) for x in coefficients(ell))
        return _integrate_family(kind, options, norm, *fields)

    shape = jnp.broadcast_shapes(norm.value.shape, sweep_shape(ell))
    s = jnp.broadcast_to(norm.value, shape)
    # The nodes take the leading axis, so that a family's arrays broadcast against the rest.
    v, weights = (x.reshape(-1, *[1] * s.ndim) for x in options.rule(s.dtype, gentle=False))
    values = evaluate(ell, s[None] * (1 + v))
    scale = _inverse_root(_exponent(values[0]), s.dtype)
    terms = weights / (values * scale[None] * scale[None])
    total = _pairwise_sum(jnp.moveaxis(terms, 0, -1))
    return Scaled(checks.nan_unless(jnp.all(values > 0, axis=0) & (s >= 0), total), scale)


def _held(coefficient: Any, dtype: Any) -> jax.Array:
    """In `dtype`. One that would count as 0 or ∞ is refused or, if traced, made invalid."""
    checks.check_range("ell", coefficient, dtype)
    held = jnp.asarray(coefficient, dtype)
    if not checks.is_traced(coefficient):
        return held
    # A CPU compares a subnormal number as 0, so only its bits show it.
    nonzero = _bits(coefficient) > 0
    return jnp.where((nonzero & (held < np.finfo(dtype).tiny)) | (held == np.inf), -1, held)


def _pairwise_sum(x: jax.Array) -> jax.Array:
    """Sums the last axis by halving it.

    In jaxlib 0.10.2, `jnp.sum` of a quotient of broadcasts returns garbage on CPU, and
    that is what a constant ℓ with a vmapped parameter gives.
    """
    half = x.shape[-1] // 2
    if not half:
        return x[..., 0]
    total = _pairwise_sum(x[..., :half] + x[..., half : 2 * half])
    return total + x[..., -1] if x.shape[-1] % 2 else total


@functools.partial(jax.jit, static_argnums=(0, 1), inline=True)
def _integrate_family(
    family: type[Family],
    options: Options,
    norm: Norm,
    l0: jax.Array,
    l1: jax.Array,
    rho: jax.Array,
) -> Scaled:
    """Writes ℓ(s + sv)·scale² as base + term·growth(v), none of which overflows."""
    *parts, l0, l1, rho = jnp.broadcast_arrays(*norm, l0, l1, rho)
    norm, dtype = Norm(*parts), l0.dtype
    scale, base, term = _rescale(l0, l1, _fourth_root(family, norm, rho))
    # The root hides ℓ's slope at s = 0. This term is 0, and restores it.
    term += l1 * jnp.where((norm.mantissa == 0) & (rho == 1), norm.value, 0) * scale * scale
    ceiling = dtype.type(np.log(np.finfo(dtype).max) - 8)
    s = jnp.minimum(norm.value, 4 * ceiling)

    def quadrature(gentle: bool) -> jax.Array:
        factor, shift = (term, 0) if gentle else _faint(family, norm, l1, rho, scale, term)

        def summand(v: jax.Array, log1p_v: jax.Array, weight: jax.Array) -> jax.Array:
            growth = 1 + v
            if family is not Affine:
                log_growth = shift + rho * log1p_v + (s * v if family is Exponential else 0)
                growth = jnp.exp(jnp.minimum(log_growth, ceiling))
            return weight / (base + factor * growth)

        v, weights = options.rule(dtype, gentle=gentle)
        return _sum_over_nodes(summand, (v, np.log1p(v), weights), jnp.zeros_like(term))

    valid = (l0 > 0) & (l1 >= 0) & (rho >= 0) & (norm.mantissa >= 0)
    if family is Constant:
        mantissa = (0.5 if options.tapered else 1) / base
    elif family is Power and options.num_nodes is None and not options.integral_free:
        steep = rho > GENTLE_RHO
        mantissa = lazy_where_on_cpu(steep, lambda: quadrature(False), quadrature(True))
    else:
        mantissa = quadrature(gentle=family is Affine)
    return Scaled(checks.nan_unless(valid, mantissa), scale)


def _faint(family: Any, norm: Norm, l1: Any, rho: Any, scale: Any, term: Any) -> Any:
    """`term` as factor·exp(shift). A steep ℓ can grow large from one that is lost."""
    faint = (term < np.sqrt(np.finfo(term.dtype).tiny)) & (l1 > 0) & (norm.mantissa > 0)
    log = lambda x: jnp.log(jnp.where(faint, x, 1))
    shift = log(l1) + 2 * log(scale) + rho * (log(norm.mantissa) + log(norm.scale))
    shift += jnp.where(faint, norm.value, 0) if family is Exponential else 0
    return jnp.where(faint, 1, term), shift


def _sum_over_nodes(
    summand: Callable[..., jax.Array], nodes: tuple[np.ndarray, ...], zero: jax.Array
) -> jax.Array:
    """Σ summand(*node), where each array in `nodes` has one entry for each node."""
    add = lambda total, node: (total + summand(*node), None)
    if len(nodes[0]) <= _UNROLLED:
        return jax.lax.scan(add, zero, nodes, unroll=True)[0]
    # On a GPU, a loop would launch kernels for one node after another.
    return jax.lax.platform_dependent(
        cpu=lambda: jax.lax.scan(add, zero, nodes)[0],
        default=lambda: _pairwise_sum(jax.vmap(summand, out_axes=-1)(*nodes)),
    )


def _fourth_root(family: type[Family], norm: Norm, rho: jax.Array) -> jax.Array:
    """The p with ℓ(s) = l0 + l1·p⁴, which is in range whenever the update is."""
    largest = np.finfo(rho.dtype).max
    zero = norm.mantissa == 0  # Roots have no derivative there, so go around it.
    root = jnp.sqrt(jnp.where(zero, 1, norm.mantissa)) * jnp.sqrt(norm.scale)
    if family is Exponential:
        p = root * jnp.exp(jnp.minimum(norm.value / 4, 0.9 * math.log(largest)))
    elif family is Power:
        p = root ** (rho / 2)
    else:
        p = jnp.sqrt(root)
    return jnp.where(zero & (rho > 0), 0, jnp.minimum(p, largest))


def _rescale(
    l0: jax.Array, l1: jax.Array, p: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A power of two near (l0 + l1·p⁴)^(−1/2), and each term times its square."""
    growth = jnp.where(l1 > 0, _exponent(l1) + 4 * _exponent(p), 0)
    scale = _inverse_root(jnp.maximum(_exponent(l0), growth), p.dtype)
    largest = np.finfo(p.dtype).max
    half = jnp.minimum(p * scale * p, jnp.where(l1 > 0, largest, np.sqrt(largest)))
    return scale, l0 * scale * scale, l1 * half * half


def _bits(x: jax.Array) -> jax.Array:
    return jax.lax.stop_gradient(x).view(f"int{8 * x.dtype.itemsize}")


def _exponent(x: jax.Array) -> jax.Array:
    """⌊log₂ x⌋ for x > 0."""
    info = np.finfo(x.dtype)
    return (_bits(x) >> info.nmant) - (info.maxexp - 1)


def _inverse_root(exponent: jax.Array, dtype: np.dtype) -> jax.Array:
    """Exactly 2^(−⌊exponent / 2⌋), kept normal."""
    info = np.finfo(dtype)
    biased = jnp.clip(exponent >> 1, info.minexp // 2, -info.minexp) + (info.maxexp - 1)
    return 1 / jax.lax.bitcast_convert_type(biased << info.nmant, dtype)
