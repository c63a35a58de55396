"""All that exists only so that what earlier releases saved still loads.

Checkpoints match fields by name, so these names are frozen, whatever they hold now:

| Field | Of | What it holds |
| `_bad_start` | `Result` | All of its `Notes`, as one integer. |
| `longest_ended` | `Result._pauses` | That pause; if negative, see `fold`. |
| `slow_moment` | `EllAdamState` | The origin from which the distance is measured. |
| `over_ten` | its `persistence` | The progress. |
| `over_hundred` | its `persistence` | Minus the distance; in format 0.2, not negative. |
| `log_norm_variance`, `scatter` | its `typical_norm`, `reach` | Nothing. |
"""

import importlib
import sys
from typing import Any

import numpy as np

from optax_ell._findings import Finding, Notes

# A pickle names each class by the module that it had then. These modules have moved,
_MODULES = {"memory": "lbfgs.memory", "stride": "adam.travel"}
_MODULES |= {"probe": "adam.probe", "typical": "adam.typical"}
# and these classes were once in the modules whose names their folders have now.
_CLASSES = {
    "_ell.families": ["Affine", "Constant", "Exponential", "Power"],
    "_transform.gd": ["ScaleByEllSmoothnessState"],
    "_adaptive.gd": ["AdaptiveEllState"],
    "_adaptive.adam.optimizer": ["EllAdamState"],
    "_adaptive.lbfgs.optimizer": ["EllLbfgsState"],
}


def alias_moved_classes() -> None:
    module = lambda name: importlib.import_module(f"optax_ell.{name}")
    for old, new in _MODULES.items():
        sys.modules[f"optax_ell._adaptive.{old}"] = module(f"_adaptive.{new}")
    for new, names in _CLASSES.items():
        folder = module(new.rpartition(".")[0])
        vars(folder).update({name: getattr(module(new), name) for name in names})


def unpickle(result: Any, fields: dict[str, Any]) -> None:
    """Gives an older `Result` the leaves of a new one, so that the two can meet."""
    own = vars(result)
    own.update(fields)
    if (unrecorded := own.pop("_unrecorded", 0)) and result.trace:  # Format 0.5.
        own["_pauses"] = fold(result._pauses, unrecorded, result.trace.value.shape[-1])
    if getattr(result._bad_start, "dtype", None) == np.bool_:  # Formats 0.1 and 0.2.
        own["_bad_start"] = result._bad_start.astype(np.int32)


def notes_of(result: Any) -> Notes:
    """Format 0.2 noted a minimum at the noise as a success during a pause."""
    notes = result._notes
    noisy = (notes.finding == 0) & result.success & (result._pauses.current > 0)
    return notes._replace(finding=np.where(noisy, Finding.NOISY_MINIMUM, notes.finding))


def fold(pauses: Any, unrecorded: int, length: int) -> Any:
    """Adds the steps after a run's last record, from which `record_every` follows.

    A new leaf would break checkpoints, and a static field would keep results from being
    stacked. So a negative `longest_ended` holds both numbers, as two digits in base
    `length`, the trace's. In a very long run, that caps the pause.
    """
    if not unrecorded:
        return pauses
    longest = pauses.longest_ended.clip(max=np.iinfo(np.int32).max // length - 1)
    return pauses._replace(longest_ended=-(longest * length + unrecorded))


def unfold(result: Any) -> tuple[Any, Any]:
    """Undoes `fold`. With no trace, the pause is only an upper bound."""
    code = result._pauses.longest_ended
    length = result.trace.value.shape[-1] if result.trace else 1
    longest, unrecorded = divmod((-code).clip(0), length)
    return result._pauses._replace(longest_ended=longest + code.clip(0)), unrecorded
