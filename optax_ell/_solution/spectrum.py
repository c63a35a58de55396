"""The principal directions of a loss at a point, and the curvature along each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_ell._findings import MAX_DENSE
from optax_ell._numerics.trees import all_finite, dot, multiply
from optax_ell._solution import krylov, scales
from optax_ell._solution.local import Local, Vector, lift

# Two measurements of a curvature agree within this factor. Newton's step lowers the
# curvature of any power, or of eˣ, by a factor of e at most.
_AGREEMENT = 4
# A curvature that changes by this share over so short a step is not that of a parabola.
_FAST_CHANGE = 0.1
# An eigenvalue within this many roundings of the largest one may be the solver's own error.
_EIGENVALUE_ROUNDINGS = 2
# An eigenvector's entries below this many roundings are set to 0. They would mix the noise
# of a steep direction into one whose slope is far smaller.
_EIGENVECTOR_ROUNDINGS = 4
# The second measurement skips a Newton step longer than this many allowed errors, since the
# curvature far away says nothing about this point.
_MAX_SHIFT = 3
# It also moves by this many roundings, so that it meets other rounding errors.
_SHIFT_ROUNDINGS = 8


class Spectrum(NamedTuple):
    """Eigenvectors of the Hessian, once it is scaled to take out the parameters' units.

    The curvature along each is measured twice: at the point, and again after Newton's step
    and a few roundings. A curvature that comes from rounding, or from standing a little
    off a curved set of minima, does not survive that.
    """

    directions: Vector  # In rows. For a large problem, the two in `krylov.subspace`.
    allowed_move: jax.Array  # Along each, until some coordinate has its allowed error.
    slope: jax.Array  # Along each.
    first_curvature: jax.Array  # At the point, or 0 if rounding could explain it.
    curvature: jax.Array  # The second measurement.
    shift: Vector  # From the point to where the second measurement was made.
    grad: Vector
    scale: Vector  # Each coordinate's curvature to the power −1/2.
    size: Vector  # See `parameter_size`.
    linear: Vector  # The coordinates with no curvature at all.
    loss_scale: jax.Array
    only_rounding: jax.Array  # Whether the loss is an exact fit's `rounding_loss`.
    finite: jax.Array  # Whether the Hessian is.
    complete: jax.Array  # False if a direction of less curvature may have been missed.
    # Only a large problem has these two.
    newton_line: Vector | None = None  # See `krylov.Subspace`.
    changing_entries: Vector | None = None  # Those whose row of the Hessian changes fast.

    @property
    def confirmed(self) -> jax.Array:
        """The directions whose two measurements agree."""
        first = self.first_curvature
        ratio = self.curvature / jnp.where(first == 0, np.inf, first)
        return (ratio > 1 / _AGREEMENT) & (ratio < _AGREEMENT)

    @property
    def changing(self) -> jax.Array:
        """The directions whose curvature is positive, and changes fast."""
        first = self.first_curvature
        return (first > 0) & (abs(self.curvature - first) > _FAST_CHANGE * first)

    @property
    def convex(self) -> jax.Array:
        return self.confirmed & (self.curvature > 0)


def measure_spectrum(
    local: Local,
    value: Any,
    start_value: Any,
    lowest: Any,
    max_products: int = krylov.MAX_PRODUCTS,
) -> Spectrum:
    """Measures the Hessian, given the loss here, at the run's start, and at its lowest."""
    if local.count <= MAX_DENSE:
        large, basis = None, jax.vmap(local.axis)(jnp.arange(local.count, dtype=np.int32))
    else:
        large = krylov.subspace(local, max_products)
        basis = large.basis

    def measure(state: tuple[Vector, Vector], _: None) -> Any:
        x, basis = state
        grad, product = local.linearize(x)

        def row(u: Vector) -> tuple[jax.Array, jax.Array]:
            image = product(u)
            # One entry with no second derivative must not hide the rest.
            known = [jnp.where(jnp.isfinite(y), y, 0) for y in image]
            return local.along(basis, known), all_finite(image)

        matrix, finite = jax.lax.map(row, basis)
        one = _decompose(local, value, start_value, lowest, grad, basis, matrix, large)
        one = one._replace(finite=one.finite & finite.all())
        # The scaled rows have about unit length, so this shows each one's relative change.
        sample = large and krylov.rescaled(product, large.scale)(local.random_vector(1))
        return (local.place(one.shift), one.directions), (one, sample)

    # A scan compiles one copy for both. The second uses the first one's directions.
    _, (both, samples) = jax.lax.scan(measure, (local.x, basis), length=2)
    first = jax.tree.map(lambda x: x[0], both)
    # A vector that is not read from the scan's stack of two takes half of the memory.
    if large is not None:
        first = first._replace(
            grad=large.grad,
            scale=large.scale,
            newton_line=large.newton_line,
            changing_entries=[abs(x[1] - x[0]) > _FAST_CHANGE for x in samples],
        )
    size = scales.parameter_size(local, first.loss_scale, first.scale, first.linear)
    return first._replace(curvature=both.curvature[1], size=size)


def _decompose(
    local: Local,
    value: Any,
    start_value: Any,
    lowest: Any,
    grad: Vector,
    basis: Vector,
    matrix: jax.Array,
    large: krylov.Subspace | None,
) -> Spectrum:
    """One measurement, from the Hessian in `basis`. Its diagonal becomes `curvature`."""
    finite, diagonal = jnp.isfinite(matrix).all(), jnp.diagonal(matrix)
    if large is None:
        units = jax.lax.rsqrt(jnp.where(finite & (diagonal != 0), abs(diagonal), 1))
        scale = lift(units, basis)
        linear = [x > 0 for x in lift((diagonal == 0).astype(local.dtype), basis)]
    else:
        units, scale, linear = jnp.ones_like(diagonal), large.scale, large.linear
    limit = 1 / np.finfo(local.dtype).eps
    scaled = jnp.clip(matrix * units[None] * units[:, None], -limit, limit)
    values, vectors = jnp.linalg.eigh(jnp.where(finite, scaled, 0))
    vectors = jnp.where(abs(vectors) > _EIGENVECTOR_ROUNDINGS / limit, vectors, 0)
    directions = lift(vectors.T * units[None], basis)

    curved = [finite & ~x for x in linear]
    loss_scale = scales.curved_loss_scale(local, value, start_value, scale, curved)
    size = scales.parameter_size(local, loss_scale, scale, linear)
    allowed = scales.allowed_error(local, size)
    # A loss that has been negative is no exact fit. It may be falling for ever, so far
    # from the origin that rounding alone makes it positive here.
    rounding = scales.rounding_loss(local, scale, linear)
    only_rounding = finite & (lowest >= 0) & (value <= rounding)

    def describe(u: Vector) -> Any:
        shares = jax.tree.map(lambda u, s: (u / s) ** 2, u, scale)
        slope = local.slope(grad, u, only_rounding)
        return slope, dot(shares, local.eps), 1 / scales.relative_length(u, allowed)

    slope, eps, allowed_move = local.each(describe, directions)
    cutoff = _EIGENVALUE_ROUNDINGS * eps * jnp.max(abs(values), initial=1)
    values = jnp.where(abs(values) > cutoff, values, 0)
    newton = slope / jnp.where(values > 0, values, np.inf)
    newton = jnp.where(abs(newton) < _MAX_SHIFT * allowed_move, newton, 0)
    return Spectrum(
        directions=directions,
        allowed_move=allowed_move,
        slope=slope,
        first_curvature=values,
        curvature=diagonal,
        shift=_add_roundings(local, lift(-newton, directions)),
        grad=grad,
        scale=scale,
        size=size,
        linear=linear,
        loss_scale=loss_scale,
        only_rounding=only_rounding,
        finite=finite,
        complete=jnp.ones((), bool) if large is None else large.complete,
    )


def _add_roundings(local: Local, step: Vector) -> Vector:
    """Lengthens `step`. If the roundings undid it, both measurements would be the same."""

    def add(step: jax.Array, more: jax.Array) -> jax.Array:
        return step + _SHIFT_ROUNDINGS * jnp.where(jnp.sign(step) * more < 0, -more, more)

    rounding = multiply(multiply(local.eps, local.x), local.random_vector(0))
    return jax.tree.map(add, step, rounding)
