"""The Hessian's pseudo-inverse at a minimum. Flat directions are its null space."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_ell._findings import MAX_DENSE
from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.meshes import share_mesh
from optax_ell._numerics.norm import tree_norm
from optax_ell._numerics.trees import combine, divide, multiply
from optax_ell._solution.krylov import conjugate_gradients, rescaled
from optax_ell._solution.local import Local, Vector, lift
from optax_ell._solution.spectrum import Spectrum

Solve = Callable[[Vector], tuple[Vector, jax.Array]]  # Also says whether it could.

# The rounds of a projection. Each gains half of the digits, so these span any range.
_MAX_ROUNDS = 16
# A curvature is flat up to this multiple of a rounding, or of what flat directions show.
_FLAT_MARGIN = 4
# A solve that leaves a larger relative error or residual has failed, and gives NaN.
_RESIDUAL_TOL = 3e-3
# Exact arithmetic would need n products. Rounding needs several times as many, and the cap
# bounds the time of a solve that fails.
_LEAST_PRODUCTS, _PRODUCTS_PER_ENTRY, _MOST_PRODUCTS = 100, 10, 10_000


def product_limit(local: Local) -> int:
    """The products with the Hessian that each solve for a derivative may take."""
    return min(_LEAST_PRODUCTS + _PRODUCTS_PER_ENTRY * local.count, _MOST_PRODUCTS)


def pseudo_inverse(local: Local, spectrum: Spectrum, determined: jax.Array) -> Solve:
    return (_from_spectrum if local.count <= MAX_DENSE else _iterative)(
        local, spectrum, determined
    )


def _from_spectrum(local: Local, spectrum: Spectrum, determined: jax.Array) -> Solve:
    lengths = local.each(_norm, spectrum.directions)
    rows = lift(jnp.diag(jnp.where(determined, 0, 1 / lengths)), spectrum.directions)
    gram = local.each(lambda u: local.along(rows, u), rows)
    inverse = jnp.linalg.pinv(gram, hermitian=True)

    def project(v: Vector) -> Vector:
        parts = jnp.matmul(inverse, local.along(rows, v), precision="highest")
        return combine((1, v), (-1, lift(parts, rows)))

    def parts(b: Vector) -> jax.Array:
        curvature = jnp.where(determined, spectrum.curvature, np.inf)
        return local.along(spectrum.directions, b) / curvature

    # Rounding may swamp a weak direction. A solve whose answer is known shows if it does.
    _, hessian = local.linearize(local.place(spectrum.shift))
    known = determined.astype(local.dtype)
    error = parts(hessian(lift(known, spectrum.directions))) - known
    valid = jnp.all(abs(error) <= _RESIDUAL_TOL)
    return lambda b: (project(lift(parts(project(b)), spectrum.directions)), valid)


def _iterative(local: Local, spectrum: Spectrum, determined: jax.Array) -> Solve:
    """Conjugate gradients, whose residual is measured with the units scaled out."""
    hessian, scale = local.linearize(local.place(spectrum.shift))[1], spectrum.scale
    eps, flat = float(np.finfo(local.dtype).eps), ~determined.all()
    shown = jnp.where(
        determined, 0, jnp.maximum(abs(spectrum.first_curvature), abs(spectrum.curvature))
    )
    floor = _FLAT_MARGIN * jnp.maximum(eps, shown.max())
    limit = product_limit(local)
    scaled_step = lambda v: _norm(jax.tree.map(jnp.divide, v, scale))
    scaled_slope = lambda v: _norm(multiply(scale, v))

    def flat_part(v: Vector) -> tuple[Vector, jax.Array]:
        """Takes from `v` what is in the Hessian's range, the stiffest directions first."""

        def is_flat(rest: Vector, image: Vector) -> jax.Array:
            gone = scaled_step(rest) <= eps * scaled_step(v)
            gone &= scaled_slope(rest) <= eps * scaled_slope(v)
            return gone | (scaled_slope(image) <= floor * scaled_step(rest))

        def strip(state: Any) -> Any:
            rest, _, count = state
            image = hessian(rest)
            size = _norm(image)

            def enough(x: Vector, r: Vector) -> jax.Array:
                left = combine((1, rest), (-size, x))
                return is_flat(left, combine((size, r))) | (_norm(r) <= eps**0.5)

            part = conjugate_gradients(hessian, image, until=enough, max_steps=limit).x
            return combine((1, rest), (-1, part)), is_flat(rest, image), count + 1

        unfinished = lambda state: ~state[1] & (state[2] < _MAX_ROUNDS)
        start = share_mesh((v, jnp.zeros((), bool), 0))
        return jax.lax.while_loop(unfinished, strip, start)[:2]

    def project(v: Vector) -> tuple[Vector, jax.Array]:
        v = jax.tree.map(lambda linear, x: jnp.where(linear, 0, x), spectrum.linear, v)
        nothing = [jnp.zeros_like(x) for x in v], jnp.ones((), bool)
        part, valid = lazy_where(flat, lambda: flat_part(v), nothing)
        return combine((1, v), (-1, part)), valid

    def solve(b: Vector) -> tuple[Vector, jax.Array]:
        b, valid = project(b)
        scaled, product = multiply(scale, b), rescaled(hessian, scale)
        # Damping keeps rounding from growing along flat directions. Its bias is squared by
        # a second pass.
        damping = jnp.where(flat, floor, 0)
        damped = lambda v: combine((1, product(v)), (damping, v))

        def refine(x: Vector, _: None) -> tuple[Vector, jax.Array]:
            rest = combine((1, scaled), (-1, product(x)))
            known = _norm(divide(x, _norm(rest)))
            enough = lambda more, r: _norm(r) <= eps * (known + _norm(more))
            more = conjugate_gradients(damped, rest, until=enough, max_steps=limit)
            return combine((1, x), (1, more.x)), more.converged

        x, converged = jax.lax.scan(refine, [0 * y for y in scaled], length=2)
        x, projected = project(multiply(scale, x))
        miss = scaled_slope(combine((1, hessian(x)), (-1, b)))
        fits = ~flat | (miss <= _RESIDUAL_TOL * _norm(scaled))
        return x, valid & converged.all() & projected & fits

    # Forward and reverse mode solve for other right-hand sides. If the Hessian may be
    # singular, a random one decides for both whether there is a derivative.
    trial = lambda: solve(jax.tree.map(jnp.divide, local.random_vector(0), scale))[1]
    solvable = lazy_where(flat | ~spectrum.complete, trial, jnp.ones((), bool))

    def checked(b: Vector) -> tuple[Vector, jax.Array]:
        x, valid = solve(b)
        return x, valid & solvable

    return checked


def _norm(vector: Vector) -> jax.Array:
    return tree_norm(vector).value
