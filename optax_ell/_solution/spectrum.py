"""The principal directions of a loss at a point, and which of their curvatures are real."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_ell._numerics.trees import all_finite, dot, largest, multiply
from optax_ell._solution import krylov
from optax_ell._solution.local import Local, Vector, lift

WHOLE = 256  # Up to so many coordinates, the whole Hessian is formed.
TOLERANCE = 3e-3  # A minimum is this near, relative to the size of each parameter.


class Spectrum(NamedTuple):
    """Eigenvectors of the Hessian, once it is scaled to take out the parameters' units.

    The curvature along each is measured twice: at the point, and again after Newton's step
    and a few units of rounding. One that comes from rounding, or from standing a little
    off a curved set of minima, does not survive that.
    """

    directions: Vector  # In rows. For a large problem, those in `krylov.subspace`.
    unit: jax.Array  # How far along each some coordinate has used up its allowance.
    slope: jax.Array
    first: jax.Array  # The curvature at the point, or 0 if rounding could explain it.
    curvature: jax.Array  # The second measurement.
    polish: Vector  # From the point to where that was made.
    scale: Vector
    size: Vector  # What a change in each coordinate is compared with.
    dead: Vector  # The coordinates with no curvature at all.
    still: Vector | None  # Those that only the random start of a subspace would move.
    pull: tuple[jax.Array, jax.Array]  # See `_pull`.
    finite: jax.Array
    complete: jax.Array  # False if a weaker direction may have been missed.

    @property
    def confirmed(self) -> jax.Array:
        """Which curvatures are real, and no artefact."""
        # Newton's step lowers the curvature of any power, or of eˣ, by e at most.
        ratio = self.curvature / jnp.where(self.first == 0, np.inf, self.first)
        return (ratio > 1 / 4) & (ratio < 4)

    @property
    def bent(self) -> jax.Array:
        """Which positive curvatures change so fast that the loss is no parabola."""
        return (self.first > 0) & (abs(self.curvature - self.first) > self.first / 10)

    @property
    def convex(self) -> jax.Array:
        return self.confirmed & (self.curvature > 0)


def spectrum(local: Local, height: jax.Array) -> Spectrum:
    """Measures the Hessian. `height` is the scale of the loss's values."""
    large = None if local.count <= WHOLE else krylov.subspace(local)

    def look(state: tuple[Vector, Vector], _: None) -> Any:
        x, basis = state
        grad, product = local.linearize(x)

        def row(u: Vector) -> tuple[jax.Array, jax.Array]:
            image = product(u)
            # One entry with no second derivative must not hide the rest.
            known = [jnp.where(jnp.isfinite(y), y, 0) for y in image]
            return local.along(basis, known), all_finite(image)

        matrix, finite = jax.lax.map(row, basis)
        found = _decompose(local, height, grad, basis, matrix, large)
        found = found._replace(finite=found.finite & finite.all())
        return (local.place(found.polish), found.directions), found

    if large is None:
        basis = jax.vmap(local.axis)(jnp.arange(local.count, dtype=np.int32))
    else:
        basis = large.basis
    _, both = jax.lax.scan(look, (local.x, basis), length=2)  # One copy to compile.
    found = jax.tree.map(lambda x: x[0], both)
    size = _size(local, height, found.scale, found.dead)  # Smaller than a stack of two.
    still = None if large is None else large.still
    return found._replace(curvature=both.curvature[1], size=size, still=still)


def allowance(local: Local, size: Vector, tolerance: float) -> Vector:
    """The error allowed in each coordinate, which includes its own rounding."""
    allow = lambda size, eps, x: tolerance * size + 2 * eps * abs(x)
    return jax.tree.map(allow, size, local.eps, local.x)


def extent(vector: Vector, allowed: Vector) -> jax.Array:
    """The length of `vector`, in allowances."""
    return largest(jax.tree.map(lambda v, a: abs(v) / a, vector, allowed))


def _decompose(
    local: Local, height: Any, grad: Vector, basis: Vector, matrix: Any, large: Any
) -> Spectrum:
    """What one look shows, with the curvature along the rows of `basis`."""
    finite, diagonal = jnp.isfinite(matrix).all(), jnp.diagonal(matrix)
    if large is None:
        units = jax.lax.rsqrt(jnp.where(finite & (diagonal != 0), abs(diagonal), 1))
        scale = lift(units, basis)
        dead = [x > 0 for x in lift((diagonal == 0).astype(local.dtype), basis)]
    else:
        units, scale, dead = jnp.ones_like(diagonal), large.scale, large.dead
    limit = 1 / np.finfo(local.dtype).eps
    scaled = jnp.clip(matrix * units[None] * units[:, None], -limit, limit)
    values, vectors = jnp.linalg.eigh(jnp.where(finite, scaled, 0))
    # Rounding would mix a steep direction's noise into one with a far fainter slope.
    vectors = jnp.where(abs(vectors) > 4 / limit, vectors, 0)
    directions = lift(vectors.T * units[None], basis)

    def measure(u: Vector) -> Any:
        shares = jax.tree.map(lambda u, s: (u / s) ** 2, u, scale)
        return dot(u, grad), dot(shares, local.eps), 1 / extent(u, allowed)

    size = _size(local, height, scale, dead)
    allowed = allowance(local, size, TOLERANCE)
    slope, eps, unit = local.each(measure, directions)
    values = jnp.where(abs(values) > 2 * eps * jnp.max(abs(values), initial=1), values, 0)
    newton = slope / jnp.where(values > 0, values, np.inf)
    newton = jnp.where(abs(newton) < 3 * unit, newton, 0)  # A long step proves nothing.
    rounding = multiply(multiply(local.eps, local.x), local.noise(0))
    # The roundings must add to the step: if they undid it, both looks would be the same.
    onwards = lambda step, more: (
        step + 8 * jnp.where(jnp.sign(step) * more < 0, -more, more)
    )
    polish = jax.tree.map(onwards, lift(-newton, directions), rounding)
    complete = jnp.ones((), bool) if large is None else large.complete
    return Spectrum(
        directions=directions,
        unit=unit,
        slope=slope,
        first=values,
        curvature=diagonal,  # The second look's is the one that is kept.
        polish=polish,
        scale=scale,
        size=size,
        dead=dead,
        still=None,
        pull=_pull(local, grad, scale, dead),
        finite=finite,
        complete=complete,
    )


def _pull(local: Local, grad: Vector, scale: Vector, dead: Vector) -> Any:
    """The largest |xᵢ·∂ᵢf|, and the leading coordinate among those with room to move."""
    pulls = [abs(g * x) for g, x in zip(grad, local.x, strict=True)]
    roomy = lambda pull, x, scale, dead: jnp.where(
        dead | (scale > TOLERANCE**2 * abs(x)), pull, 0
    )
    return largest(pulls), local.top(jax.tree.map(roomy, pulls, local.x, scale, dead))


def _size(local: Local, height: Any, scale: Vector, dead: Vector) -> Vector:
    """|x|; or near 0, the distance over which the loss changes by its height, up to 1."""

    def size(x: jax.Array, scale: jax.Array, dead: Any, held: Any) -> jax.Array:
        natural = jnp.minimum(jnp.sqrt(height) * scale, 1)
        natural = jnp.where(dead | (height == 0), 1, natural)
        return jnp.where(held, 1, jnp.maximum(abs(x), natural))

    return jax.tree.map(size, local.x, scale, dead, local.held)
