"""What the optimality check found: as one integer for a `Result` to hold, and in words."""

import enum
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

MAX_DENSE = 256  # Up to this many coordinates, the whole Hessian is formed.


class Finding(enum.IntEnum):
    """Saved results hold these numbers, so they never change."""

    UNCHECKED = 0
    BAD_START = 1
    CROSSED_BOUNDS = 2
    MINIMUM = 3
    NOISY_MINIMUM = 4  # A minimum at which rounding keeps the gradient from vanishing.
    STEP = 5  # Newton's step is still too long, or gains too much.
    SADDLE = 6
    PLATEAU = 7
    ROUGH = 8  # The gradient has a kink, or too much noise.
    RUNS_OFF = 9  # The value has settled, but a parameter tends to infinity.
    NO_HESSIAN = 10
    EDGE = 11  # The loss is not finite right beside the point.
    FALLS = 12  # The loss falls on, too steeply to be followed.
    UNRESOLVED = 13  # A minimum at which a flat direction could not be ruled out.
    ROSE = 14  # A stochastic run has ended well above its start, on the same rows.


class Notes(NamedTuple):
    """The parts of the integer. Formats 0.1 and 0.2 saved `finding` alone, as a bool."""

    finding: Any
    flat: Any = False
    bounded: Any = False
    culprit: Any = -1  # Counts the real numbers in the parameters, leaf by leaf; or −1.

    def encode(self) -> jax.Array:
        finding, flat, bounded, culprit = (jnp.asarray(x).astype(jnp.int32) for x in self)
        culprit = jnp.where(culprit < 2**25 - 1, culprit + 1, 0)
        return finding | flat << 4 | bounded << 5 | culprit << 6

    @classmethod
    def decode(cls, code: Any) -> "Notes":
        code = code.astype(np.int32)
        return cls(code & 15, code & 16 > 0, code & 32 > 0, (code >> 6) - 1)


_TEXTS = {
    Finding.BAD_START: "The start has a non-finite value, gradient or parameter, so no "
    "step was taken. Choose `params` inside the domain of `fun`, where it is "
    "differentiable, and check the data for NaNs.",
    Finding.CROSSED_BOUNDS: "`bounds` has a NaN, or a lower bound above its upper one, so "
    "no step was taken.",
    Finding.MINIMUM: "This is a local minimum.",
    Finding.NOISY_MINIMUM: "This is a minimum, as nearly as the dtype allows: rounding "
    "keeps the gradient from falling further.",
    Finding.UNRESOLVED: "The Hessian is too ill-conditioned for the check to rule out a "
    "flat direction, so `flat` is set.",
    Finding.STEP: "There is a step still to take, most of all in {}.",
    Finding.SADDLE: "This is a saddle: `fun` falls again along {}. Start from a slightly "
    "different point, with no symmetry between the parameters.",
    Finding.PLATEAU: "This is a plateau: here `fun` hardly depends on {}. Start nearer to "
    "the solution, or set `bounds`.",
    Finding.ROUGH: "There is a kink or noise: the gradient jumps along {}, so no minimum "
    "can be confirmed. Smooth the kink, or turn it into a bound.",
    Finding.RUNS_OFF: "The value has settled, but {} runs off towards infinity. Give it "
    "`bounds` or a penalty, or drop it. If it is the u of some x = exp(u), put the bound "
    "on x.",
    Finding.NO_HESSIAN: "The second derivatives of `fun` are not finite here, so no "
    "minimum can be confirmed. Pass `tol` to judge by the gradient alone.",
    Finding.EDGE: "`fun` or its gradient is NaN or infinite right beside this point, so no "
    "minimum can be confirmed. If this is the edge of its domain, give that as `bounds`.",
    Finding.FALLS: "The loss keeps falling as {} moves on, perhaps without limit. Right "
    "beside this point it or a derivative is NaN, infinite or too steep to follow. Give "
    "that parameter `bounds` or a penalty.",
}
# Further remedies, for those who don't have float64 yet.
_FLOAT64 = {
    Finding.BAD_START: "If it overflows, use float64.",
    Finding.NOISY_MINIMUM: "For more digits, use float64.",
    Finding.UNRESOLVED: "A run in float64 may resolve it.",
    Finding.ROUGH: "If terms of `fun` cancel, use float64.",
    Finding.NO_HESSIAN: "If they overflow, use float64.",
    Finding.FALLS: "If `fun` only runs out of digits here, as a nearly singular matrix "
    "does, use float64.",
}
_FLAT = (
    "The parameters are not determined: `fun` is flat along a direction that moves {}.",
    "A run in float64 tells a symmetry from a narrow valley.",
)
_UNNAMED_STEP = "There is a step still to take."
_MINIMA = Finding.MINIMUM, Finding.NOISY_MINIMUM, Finding.UNRESOLVED
_PARTIAL_MINIMUM = "This is a minimum in the directions that were checked."
_PARTIAL_CHECK = (
    f"With over {MAX_DENSE} parameters, the check looks only along Newton's step, the "
    "direction of least curvature, and any entries whose curvature changes fast."
)


def advise(text: str, remedy: str, has_float64: bool) -> str:
    return text if has_float64 else f"{text} {remedy}".strip()


def describe(notes: Notes, params: Any, num_lane_axes: int, has_float64: bool) -> str:
    """The notes of one lane, in words."""
    finding = Finding(notes.finding)
    flat = notes.flat and finding != Finding.UNRESOLVED
    text = advise(_TEXTS[finding], _FLOAT64.get(finding, ""), has_float64)
    text = advise(*_FLAT, has_float64) if flat else text
    if finding == Finding.STEP and notes.culprit < 0:
        text = _UNNAMED_STEP
    if finding in _MINIMA and _count(params, num_lane_axes) > MAX_DENSE:
        text = _PARTIAL_MINIMUM if finding == Finding.MINIMUM and not flat else text
        text = f"{text} {_PARTIAL_CHECK}"
    return text.format(_name(notes.culprit, params, num_lane_axes))


def _count(params: Any, num_lane_axes: int) -> int:
    """The real numbers in one lane's parameters."""
    count = lambda x: math.prod(np.shape(x)[num_lane_axes:]) * (1 + np.iscomplexobj(x))
    return sum(map(count, jax.tree.leaves(params)))


def _name(number: int, params: Any, num_lane_axes: int) -> str:
    for path, leaf in jax.tree.leaves_with_path(params):
        shape, parts = np.shape(leaf)[num_lane_axes:], 1 + np.iscomplexobj(leaf)
        if 0 <= number < parts * math.prod(shape):
            index = [int(i) for i in np.unravel_index(number // parts, shape)]
            return f"`params{jax.tree_util.keystr(path)}{index or ''}`"
        number -= parts * math.prod(shape)
    return "a parameter"
