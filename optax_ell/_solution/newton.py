"""Newton's model of a loss at one point, as far as the noise lets it be known."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_ell._numerics.trees import combine, dot, multiply
from optax_ell._solution.local import Local, Vector, lift
from optax_ell._solution.noise import SIGMAS, Noise, real_curvature
from optax_ell._solution.scales import rounding_loss
from optax_ell._solution.spectrum import Spectrum
from optax_ell._solution.tolerances import PARAMETER_TOL


class NewtonModel(NamedTuple):
    determined: jax.Array  # The directions whose curvature is positive and real.
    move: jax.Array  # Newton's, along each direction.
    step: Vector  # The sum of the moves along the determined directions.
    gain: jax.Array  # The decrease that the slopes beyond their noise predict.
    hidden_gain: jax.Array  # The decrease that slopes as large as their noise would.
    descent: Vector  # The step to go on with. It also follows any other real slope.
    scale: Vector  # The preconditioner to go on with: curvatures to the power −1/2.


def doubling_move(spectrum: Spectrum) -> jax.Array:
    """The move along each direction at which some coordinate has changed by its size."""
    return spectrum.allowed_move / PARAMETER_TOL


def newton_model(local: Local, spectrum: Spectrum, noise: Noise) -> NewtonModel:
    curvature, doubling = abs(spectrum.curvature), doubling_move(spectrum)
    determined = real_curvature(spectrum, noise) > 0
    move = -noise.mean_slope / jnp.maximum(curvature, np.finfo(local.dtype).tiny)
    real_slope = jnp.maximum(abs(noise.mean_slope) - SIGMAS * noise.slope, 0)
    rounding = multiply(local.eps, jax.tree.map(jnp.divide, local.x, spectrum.scale))
    # Rounding the point may undo a gain. An exact fit is allowed all of its rounding loss.
    whole = rounding_loss(local, spectrum.scale, spectrum.linear)
    undone = jnp.where(spectrum.only_rounding, whole, dot(rounding, rounding))

    def gain(slope: jax.Array) -> jax.Array:
        """Follows each slope to its minimum or, with no curvature to trust, a doubling."""
        limit = jnp.where(spectrum.confirmed, np.inf, doubling)
        each = slope * jnp.fmin(slope / curvature / 2, limit)
        # Along a flat direction, rounding undoes nothing.
        curved = jnp.sum(jnp.where(determined, each, 0)) - undone
        return jnp.maximum(curved, 0) + jnp.sum(jnp.where(determined, 0, each))

    # Beside a curved set of minima, only the first measurement keeps a move short.
    larger = jnp.maximum(curvature, abs(spectrum.first_curvature))
    if spectrum.newton_line is None:
        other = jnp.clip(-noise.mean_slope / larger, -doubling, doubling)
        moves = jnp.where(determined, move, jnp.where(real_slope > 0, other, 0))
        descent, scale = lift(moves, spectrum.directions), spectrum.scale
    else:
        slope = jnp.where(determined | (real_slope > 0), noise.mean_slope, 0)
        descent, scale = _along_newton_line(local, spectrum, slope, larger)
    return NewtonModel(
        determined=determined,
        move=move,
        step=lift(jnp.where(determined, move, 0), spectrum.directions),
        gain=gain(real_slope),
        hidden_gain=gain(noise.slope),
        descent=descent,
        scale=scale,
    )


def _along_newton_line(
    local: Local, spectrum: Spectrum, slope: jax.Array, curvature: jax.Array
) -> tuple[Vector, Vector]:
    """A large problem's step and preconditioner.

    The step keeps to the line that conjugate gradients found, since the rest of the plane
    comes from a random start. That line is inexact, and an entry with almost no curvature
    has a huge scale, which would turn the error into a leap. So an entry whose curvature
    changes the loss by less than a rounding moves by its size at most.
    """
    line, scale = spectrum.newton_line, spectrum.scale
    parts = local.along(spectrum.directions, jax.tree.map(jnp.divide, line, scale))
    along = jnp.sum(parts**2 * curvature)
    length = -jnp.sum(parts * slope) / jnp.where(along > 0, along, np.inf)
    step = combine((length, multiply(scale, line)))

    def limit(step: Any, scale: Any, size: Any, eps: Any) -> Any:
        widest = size / jnp.sqrt(eps * spectrum.loss_scale)
        step = jnp.where(scale > widest, jnp.clip(step, -size, size), step)
        return step, jnp.minimum(scale, widest)

    steps, scales = zip(*map(limit, step, scale, spectrum.size, local.eps), strict=True)
    return list(steps), list(scales)
