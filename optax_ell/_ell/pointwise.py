"""1/ℓ(s) itself, in the extended range of the step's integral."""

import numpy as np

from optax_ell._ell.quadrature import Rule
from optax_ell._ell.step import Options


class _Pointwise(Options):
    def rule(self, dtype: np.dtype, *, gentle: bool) -> Rule:
        return Rule(np.zeros(1, dtype), np.ones(1, dtype))


# One node, at v = 0. `jit` compares options as tuples, and no others have `num_nodes=0`.
POINTWISE = _Pointwise(num_nodes=0)
