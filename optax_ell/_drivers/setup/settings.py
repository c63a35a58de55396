"""The arguments that both drivers take, and their checks."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jax.typing import ArrayLike

from optax_ell._drivers.setup.problem import as_params, position
from optax_ell._numerics.box import Box
from optax_ell._numerics.checks import check_count, check_flag, check_real
from optax_ell._result import Iterate, Result

_MAX_STEPS = 10**8  # The trace then takes 0.8 GB. A longer run can be resumed.


@dataclasses.dataclass
class Settings:
    optimizer: optax.GradientTransformation
    max_steps: int
    record: Callable[[Iterate], Any] | None
    record_every: int
    stop: Callable[[Iterate], ArrayLike] | None
    progress: bool
    best_by: Callable[[Iterate], ArrayLike] | None = None

    def __post_init__(self) -> None:
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(
                f"`optimizer` must be an Optax optimizer, got {self.optimizer!r}. Wrap "
                "an ℓ as `ell_gd(ell)`, and call a factory, as in `adaptive_ell_gd()`."
            )
        self.max_steps = check_count(
            "max_steps", self.max_steps, at_least=0, at_most=_MAX_STEPS
        )
        self.record_every = check_count("record_every", self.record_every, at_least=1)
        for name in ("record", "stop", "best_by"):
            function = getattr(self, name)
            if function is not None and not callable(function):
                raise TypeError(
                    f"`{name}` must be a function of an `Iterate`, such as "
                    f"`lambda it: it.grad_norm`; got {function!r}."
                )
        self.progress = check_flag("progress", self.progress) and self.max_steps > 0

    @property
    def watched(self) -> bool:
        """Whether a function of the user's looks at the iterates."""
        return any(x is not None for x in (self.record, self.stop, self.best_by))

    @property
    def steps_after_last_record(self) -> int:
        return 0 if self.record is None else self.max_steps % self.record_every

    def check_start(self, start: Any) -> Any:
        """Returns parameters as arrays, or a `Result` that can be resumed."""
        if not isinstance(start, Result):
            return as_params(start)
        if np.ndim(start.status):
            raise ValueError("`params` is a sweep's result. Resume it under `jax.vmap`.")
        fresh: Any = jax.tree.structure(jax.eval_shape(self.optimizer.init, start.params))
        if fresh != jax.tree.structure(start.opt_state):
            raise ValueError(
                "`params` is a result of another kind of `optimizer`. To switch "
                "optimizers, start from `result.params`."
            )
        return start


def check_tol(tol: ArrayLike) -> None:
    check_real("tol", tol, at_least=0, hint="Use 0 to run every step.")


def check_bounds(bounds: Any, start: Any) -> Box | None:
    return None if bounds is None else Box.of(bounds, position(params_of(start)))


def params_of(start: Any) -> optax.Params:
    return start.params if isinstance(start, Result) else start
