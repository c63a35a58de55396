"""What the examples share: the Poisson problem and a place for pictures."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm

import optax_ell as oe

Data = tuple[np.ndarray, np.ndarray]


def barrier(x: jax.Array) -> jax.Array:
    return -jnp.log(x) - jnp.log(0.1 - x)


def two_exponentials(x: jax.Array) -> jax.Array:
    return jnp.exp(x) + jnp.exp(1 - x)


def doctor_visits() -> Data:
    """The RAND Health Insurance Experiment, standardised, with an intercept."""
    data = sm.datasets.randhie.load_pandas()
    x = data.exog.to_numpy()
    return sm.add_constant((x - x.mean(0)) / x.std(0)), data.endog.to_numpy(float)


def poisson_loss(beta: jax.Array, data: Data) -> jax.Array:
    x, y = data
    log_rate = x @ beta
    return jnp.mean(jnp.exp(log_rate) - y * log_rate)


def poisson_ell(data: Data) -> oe.Affine:
    """‖∇²f‖ ≤ K·mean(rate), and the intercept's gradient gives mean(rate) ≤ ȳ + ‖∇f‖."""
    x, y = data
    k = np.max(np.sum(x**2, axis=1))
    return oe.Affine(k * y.mean(), k)


def final_loss(result: oe.Result) -> np.ndarray:
    """Each lane's last record."""
    return result.trace.records[..., -1]


def save(ax: Any, name: str) -> None:
    # A legend on a map would cover cells, so the maps share one below the figure.
    marks = {}
    for legend in [x.get_legend() for x in ax.figure.axes if x.images and x.get_legend()]:
        names = (text.get_text() for text in legend.texts)
        marks |= zip(names, legend.legend_handles, strict=True)
        legend.remove()
    if marks:
        place = {"loc": "outside lower center", "ncols": len(marks), "frameon": False}
        ax.figure.legend(marks.values(), marks, **place)
    path = Path("out", name)
    path.parent.mkdir(exist_ok=True)
    ax.figure.savefig(path, dpi=110)
    print(f"Saved {path}")
