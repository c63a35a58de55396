"""The derivative of a minimum, by the implicit function theorem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._findings import Finding, Notes
from optax_ell._numerics.box import Box
from optax_ell._numerics.checks import full_precision, is_eager, nan_unless
from optax_ell._numerics.closures import close, moving
from optax_ell._numerics.norm import tree_norm
from optax_ell._numerics.trees import all_true, combine, dot, largest, multiply
from optax_ell._result import Result, Status
from optax_ell._solution.inverse import product_limit, pseudo_inverse
from optax_ell._solution.local import Local, Vector, exact_product, lift
from optax_ell._solution.newton import doubling_move
from optax_ell._solution.noise import SIGMAS, measure_noise, noise_probes, real_curvature
from optax_ell._solution.probes import Probe, take_probes
from optax_ell._solution.scales import relative_length
from optax_ell._solution.spectrum import Spectrum, measure_spectrum

# A curvature must be measured alike to this share. That of x⁴ falls at every Newton step.
_AGREEMENT = 0.01
# The probes go this many times the parameters' size along the flat directions.
_NEAR, _FAR = 0.25, 8
# A symmetry's direction is rounded, which leaves it a curvature of eps to this power.
_SYMMETRY_EXPONENT = 1.5
# A vector has a part along a direction if that is over this many roundings of its length.
_PART_ROUNDINGS = 256


class _Ending(NamedTuple):
    params: optax.Params
    value: jax.Array
    status: jax.Array
    notes: Notes


def follow_minimum(loss: Any, box: Box | None, params: optax.Params, result: Result) -> Any:
    """`params`, `value` and `aux`, which move with `loss` and `box` to stay a minimum.

    The derivative is NaN if the run failed, or if a `tol` has ended it on a saddle. So it
    is for whatever depends on a flat direction that is not known to be a symmetry.
    """
    if is_eager():  # The rule must be given every array that may move.
        with jax.disable_jit(False):
            loss = close(loss, params)
    ending = _Ending(params, result.value, result.status, result._notes)
    # Inside a scan, JAX would otherwise trade a rule for its body after one derivative.
    return jax.checkpoint(_outputs)((loss, box), ending, result.aux)


@jax.custom_jvp
def _outputs(problem: Any, ending: _Ending, aux: Any) -> Any:
    return ending.params, ending.value, aux


def _outputs_jvp(primals: Any, tangents: Any) -> Any:
    merge, values, moves = moving(primals[0], tangents[0])

    def outputs(values: Any) -> Any:
        problem, ending = merge(values), primals[1]
        params, any_minimum = jax.checkpoint(_minimum)(problem, ending)
        value, _ = _loss_at(any_minimum, problem, ending)  # No flat direction changes it.
        return params, value, _loss_at(params, problem, ending)[1]

    return jax.jvp(outputs, (values,), (moves,))


def _loss_at(moved: optax.Params, problem: Any, ending: _Ending) -> Any:
    """`loss(moved)`. Its slope is taken at the `inset`, since on a bound it may be ∞."""
    loss, box = problem
    if box is None:
        return loss(moved)
    local = Local(*jax.lax.stop_gradient((loss, ending.params, ending.value, box)))
    inside = lambda x: loss(jax.tree.map(jnp.add, x, local.unflatten(local.inset)))

    def total(here: Any, new: Any, old: Any) -> Any:
        if not jnp.issubdtype(jnp.result_type(here), jnp.inexact):
            return here
        return here + jnp.where(jnp.isfinite(old), new - old, 0)

    return jax.tree.map(total, loss(ending.params), inside(moved), inside(ending.params))


@jax.custom_jvp
def _minimum(problem: Any, ending: _Ending) -> Any:
    """The point, twice. The second has the least-norm derivative even where in doubt."""
    return ending.params, ending.params


@full_precision()
def _minimum_jvp(primals: Any, tangents: Any) -> Any:
    (loss, box), ending = primals
    start = Local(*jax.lax.stop_gradient((loss, ending.params, ending.value, box)))
    spectrum, determined, doubted, minimum = _measure(start, jax.lax.stop_gradient(ending))
    inverse = pseudo_inverse(start, spectrum, determined)

    # Higher derivatives follow from this rule's own dependence on the minimum.
    points = jax.checkpoint(_minimum)((loss, box), ending)
    x = combine((1, start.flatten(points[0])), (1, spectrum.shift))
    merge, values, moves = moving((loss, box), tangents[0])
    # Any tangent of a failed run must come out as NaN, even if its push is 0. And JAX can
    # transpose the solve only if every array of its input depends on the tangents.
    total = sum(jnp.sum(y).real.astype(start.dtype) for y in moves.values())
    push = [jnp.where(minimum, y, total) for y in _push(start, x, merge, values, moves)]

    def solve(_: Any, b: Vector) -> Vector:
        x, valid = inverse(b)
        x = jax.tree.map(jnp.where, start.active, b, x)
        x = combine((nan_unless(valid & minimum, jnp.ones((), start.dtype)), x))
        # A failed lane whose right-hand side is 0 must not make a sum over lanes NaN.
        return optax.tree.where(tree_norm(b).mantissa == 0, b, x)

    _, product = start.of(loss, box).linearize(x)
    move = jax.lax.custom_linear_solve(product, push, solve, symmetric=True)
    guarded = _nan_along(start, spectrum, doubted, move)
    return points, (start.unflatten(guarded), start.unflatten(move))


_outputs.defjvp(_outputs_jvp, symbolic_zeros=True)
_minimum.defjvp(_minimum_jvp, symbolic_zeros=True)


def _measure(local: Local, ending: _Ending) -> tuple[Spectrum, Any, Any, jax.Array]:
    """The spectrum, its determined and its doubted directions, and if this is a minimum.

    All is measured after Newton's steps, where flat directions have less false curvature.
    """
    value, eps = ending.value.astype(local.dtype), largest(local.eps)

    def advance(x: Vector, _: None) -> tuple[Vector, Any]:
        # The loss scale only limits the shift here, so take the largest that f₀ could give.
        spectrum = measure_spectrum(local.at(x), value, 1.0, value, product_limit(local))
        return local.at(x).place(spectrum.shift), (x, spectrum)

    last, both = jax.lax.scan(advance, local.x, length=2)
    x, spectrum = jax.tree.map(lambda x: x[1], both)
    there = local.at(x)
    results = take_probes(there, spectrum, noise_probes(there, spectrum, value))
    noise = measure_noise(spectrum, value, results, exact_fit=value == 0)
    curvature = real_curvature(spectrum, noise)
    # Noise can tip a close call, so the result of the run's optimality check stands.
    checked = ending.notes.finding != int(Finding.UNCHECKED)
    determined = (curvature > 0) | (checked & ~ending.notes.flat & (spectrum.curvature > 0))
    change = abs(spectrum.first_curvature - spectrum.curvature)
    determined &= change <= _AGREEMENT * spectrum.curvature

    success, rounding = ending.status == int(Status.CONVERGED), eps * abs(value)
    level, straight = _probe_flat(there, spectrum, ~determined, rounding + noise.value)
    # Along a narrow valley, a push too small to be seen could move the minimum far.
    minimum = (success | ending.notes.flat) & spectrum.finite & (level | ~straight)
    minimum &= checked | (curvature >= 0).all()
    minimum &= all_true([~x for x in spectrum.changing_entries or []])
    shifted = spectrum._replace(shift=combine((1, last), (-1, local.x)))
    return shifted, determined, ~determined & ~(success & level), minimum


def _probe_flat(local: Local, spectrum: Spectrum, flat: jax.Array, noise: Any) -> Any:
    """Whether the loss is level far along the `flat` directions; and if they are straight.

    A straight direction that is not level is a valley. A rotation is not straight.
    """
    way = lift(jnp.where(flat, doubling_move(spectrum), 0), spectrum.directions)
    probes = [Probe(way, flat.any(), factor) for factor in (0, _NEAR, _FAR, -_FAR)]
    here, *others = take_probes(local, spectrum, probes)
    near, *far = (jnp.where(flat.any(), abs(x.value - here.value), 0) for x in others)
    scaled = lambda u, scale, linear: jnp.where(linear, 0, u / scale)
    way = jax.tree.map(scaled, way, spectrum.scale, spectrum.linear)
    eps, noise = largest(local.eps), SIGMAS * _FAR * noise
    level = jnp.maximum(*far) <= noise + eps**_SYMMETRY_EXPONENT * _FAR**2 * dot(way, way)
    return level, near <= noise + jnp.sqrt(eps) * _NEAR**2 * dot(way, way)


def _nan_along(local: Local, spectrum: Spectrum, doubted: Any, move: Vector) -> Vector:
    """`move`, whose part along the `doubted` directions is unknown.

    In forward mode, each entry that they move is NaN. In reverse mode the cotangent shows
    whether it depends on them. A solve with the identity can have a rule for each mode.
    """
    apart = relative_length(spectrum.shift, spectrum.size)  # They were measured there.
    tol = _PART_ROUNDINGS * largest(local.eps) + apart
    shares = lift(doubted.astype(local.dtype), [abs(u) for u in spectrum.directions])
    moved = jax.tree.map(lambda u, scale: u > tol * scale, shares, spectrum.scale)
    forward = lambda _, v: [nan_unless(~m, x) for m, x in zip(moved, v, strict=True)]

    def reverse(_: Any, v: Vector) -> Vector:
        parts = jnp.where(doubted, abs(local.along(spectrum.directions, v)), 0)
        free = ~jnp.any(parts > tol * tree_norm(multiply(spectrum.scale, v)).value)
        return [nan_unless(free, x) for x in v]

    return jax.lax.custom_linear_solve(lambda v: v, move, forward, reverse, symmetric=True)


def _push(start: Local, x: Vector, merge: Any, values: Any, moves: Any) -> Vector:
    """How `moves` change the free entries' descent direction, and the others' bounds."""

    def place(values: Any, x: Vector) -> tuple[Local, Vector]:
        local = start.of(*merge(values))
        if local.box is None:
            return local, x
        bound = jax.tree.map(jnp.where, start.at_lower, *local.box)
        return local, jax.tree.map(jnp.where, start.active, bound, x)

    def evaluate(values: Any, x: Vector) -> tuple[jax.Array, Vector]:
        local, x = place(values, x)
        return local.evaluate(local.inside(x))

    def rise(x: Vector) -> jax.Array:
        slopes = jax.grad(lambda values: evaluate(values, x)[0])(values)
        return dot(optax.tree.conj(slopes), moves).astype(start.dtype)

    gradient = lambda values: evaluate(values, x)[1]
    if exact_product(gradient, values)[1] is not None:
        change = jax.jvp(gradient, (values,), (moves,))[1]
    else:  # Mixed derivatives commute, so differences in x need first derivatives only.
        slope = lambda i: start.difference(rise, x, start.free(start.axis(i)))
        slopes = jax.lax.map(slope, jnp.arange(start.count, dtype=np.int32))
        change = [slopes[n] for n in start.indices()]
    bounds = jax.jvp(lambda values: place(values, x)[1], (values,), (moves,))[1]
    return jax.tree.map(lambda h, b, c: jnp.where(h, b, -c), start.active, bounds, change)
