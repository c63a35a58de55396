"""Optimizers that learn ℓ: `adam`, `lbfgs` and `gd`.

The last two share `point`, `search`, `secant` and `local_ell`; all three share `inputs`.
"""

import sys

from optax_ell._adaptive.adam import probe, travel, typical
from optax_ell._adaptive.gd import AdaptiveEllState
from optax_ell._adaptive.lbfgs import memory

# A pickle names each class by the module that it had when it was saved.
__all__ = ["AdaptiveEllState"]
for _module in (memory, probe, typical):
    sys.modules[f"{__name__}.{_module.__name__.rpartition('.')[2]}"] = _module
sys.modules[f"{__name__}.stride"] = travel
