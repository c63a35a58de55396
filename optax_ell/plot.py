"""Pictures of runs, sweeps and curvature. They need the `plot` extra (matplotlib)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from optax_ell._ell.families import Ell, check_ell, evaluate
from optax_ell._numerics.checks import import_extra
from optax_ell._result import Result, Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "curvature", "sweep"]

_LABELS = {"value": "value", "grad_norm": "gradient norm", "num_steps": "steps"}


def convergence(
    results: Result | Sequence[Result] | Mapping[str, Result],
    *,
    minimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws the gradient norm, or the value above `minimum`, against the step.

    A sweep gets a curve per lane, in one colour. A cross ends each `NON_FINITE` run.

    Args:
        results: One result, several, or a mapping from labels to results.
        minimum: f*, to draw f − f* in place of the gradient norm.
        ax: Where to draw; by default, a new figure.

    >>> import optax_ell as oe
    >>> result = oe.minimize(lambda x: x**2, 1.0, oe.ell_gd(oe.Constant(4)), max_steps=9)
    >>> oe.plot.convergence({"ℓ = 4": result}).get_ylabel()
    'gradient norm'
    """
    if isinstance(results, Mapping):
        runs: list[tuple[Any, Any]] = list(results.items())
    else:
        runs = [
            (None, r) for r in (results if isinstance(results, Sequence) else [results])
        ]
    if not runs or not all(isinstance(result, Result) for _, result in runs):
        raise TypeError("`results` must be a `Result`, or a list or dict of them.")

    ax = _axes(ax)
    for label, result in runs:
        trace, style = result.trace, {"label": label}
        curves = np.asarray(trace.grad_norm if minimum is None else trace.value, float)
        for lane in np.ndindex(result.status.shape):
            steps = np.arange(trace.first_step[lane], result.num_steps[lane] + 1)
            curve = curves[lane][: len(steps)] - (minimum or 0)
            if result.status[lane] == Status.NON_FINITE:
                style |= {"marker": "x", "markevery": [-1], "zorder": 3}
            (line,) = ax.plot(steps, curve, alpha=0.5 if lane else 1, **style)
            style = {"color": line.get_color()}
    ax.set_yscale("log", nonpositive="mask")
    name = _LABELS["grad_norm"] if minimum is None else "f − f*"
    estimated = any(result.stochastic for _, result in runs)
    ax.set(xlabel="step", ylabel=name + " (mini-batch estimate)" * estimated)
    if isinstance(results, Mapping):
        ax.legend()
    return ax


def sweep(
    result: Result,
    *,
    color: str = "num_steps",
    failed: ArrayLike | None = None,
    ax: Axes | None = None,
    **parameters: ArrayLike,
) -> Axes:
    """Draws a heat map of a two-parameter sweep, with a cross on each failed lane.

    Args:
        result: A result with two lane axes.
        color: "num_steps", "grad_norm" or "value".
        failed: Which lanes to cross out; by default, the `NON_FINITE` ones. Any other
            lane that did not converge gets a dot.
        ax: Where to draw; by default, a new figure.
        **parameters: The values along the first lane axis and then the second, by name.

    >>> import jax, jax.numpy as jnp, optax_ell as oe
    >>> run = lambda ell: oe.minimize(jnp.cosh, 9.0, oe.ell_gd(ell), max_steps=99)
    >>> l0, l1 = [1.0, 2.0, 4.0], [0.01, 1.0]
    >>> result = jax.vmap(jax.vmap(run))(oe.Affine.grid(l0, l1))
    >>> oe.plot.sweep(result, l0=l0, l1=l1).get_xlabel()
    'l0'
    """
    lanes = result.status.shape
    if len(lanes) != 2 or [np.shape(x) for x in parameters.values()] != [
        lanes[:1],
        lanes[1:],
    ]:
        raise ValueError(
            f"`result` has lanes {lanes}, and the keywords have shapes "
            f"{[np.shape(x) for x in parameters.values()]}. Give two lane axes, and their "
            "values in the order of the axes, as in `sweep(result, l1=l1s, rho=rhos)`."
        )
    if color not in _LABELS:
        raise ValueError(f"`color` must be one of {list(_LABELS)}, got {color!r}.")
    broken = np.asarray(result.status == Status.NON_FINITE)
    crossed = broken if failed is None else np.asarray(failed, bool)
    if crossed.shape != lanes:
        raise ValueError(f"`failed` must have shape {lanes}, got {crossed.shape}.")

    ax = _axes(ax)
    shades = np.ma.masked_array(np.asarray(getattr(result, color), float), broken)
    scale = "log" if shades.count() and shades.min() > 0 else "linear"
    image = ax.imshow(shades.T, origin="lower", aspect="auto", norm=scale)
    ax.figure.colorbar(image, ax=ax, label=_LABELS[color])
    unfinished = ~np.asarray(result.success) & ~crossed
    ax.scatter(*np.nonzero(crossed), marker="x", color="crimson", label="failed")
    ax.scatter(*np.nonzero(unfinished), marker=".", color="gray", label="not converged")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    for axis, (name, values) in zip((ax.xaxis, ax.yaxis), parameters.items(), strict=True):
        numbers = np.asarray(values)
        ticks = range(0, len(numbers), -(-len(numbers) // 6))
        axis.set_ticks(ticks, [f"{numbers[i]:.3g}" for i in ticks])
        axis.set_label_text(name)
    return ax


def curvature(
    grad_norms: ArrayLike, hessian_norms: ArrayLike, ell: Ell, *, ax: Axes | None = None
) -> Axes:
    """Draws measured pairs (‖∇f‖, ‖∇²f‖) under the curve of `ell`, on log axes.

    >>> import optax_ell as oe
    >>> s, h = [0.1, 1.0, 10.0, 100.0], [1.0, 2.0, 9.0, 95.0]
    >>> oe.plot.curvature(s, h, oe.fit_ell(s, h)).get_xscale()
    'log'
    """
    check_ell(ell)
    s, h = np.ravel(grad_norms), np.ravel(hessian_norms)
    shown = s[np.isfinite(s) & (s > 0)]
    if s.shape != h.shape or not shown.size:
        raise ValueError(
            "`grad_norms` and `hessian_norms` must hold one entry per point, and some "
            "gradient norm must be positive to show on log axes."
        )
    ax = _axes(ax)
    grid = np.geomspace(shown.min() / 2, shown.max() * 2, 200)
    ax.scatter(s, h, s=12, alpha=0.6, label="measured")
    ax.plot(grid, evaluate(ell, jnp.asarray(grid)), color="C1", label="ℓ")
    ax.set(xscale="log", yscale="log", xlabel="‖∇f‖", ylabel="‖∇²f‖")
    ax.legend()
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        _, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    return ax
