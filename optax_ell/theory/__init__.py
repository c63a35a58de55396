"""The paper's theorems: bounds, step budgets before a run, and an audit after it."""

from optax_ell._ell.ratio import ratio
from optax_ell.theory._audit import Audit, audit
from optax_ell.theory._bounds import (
    gradient_change_bound,
    q,
    q_inverse,
    q_max,
    sure_decrease,
    value_upper_bound,
)
from optax_ell.theory._budgets import (
    StochasticBudget,
    steps_convex,
    steps_nonconvex,
    stochastic_budget,
)

__all__ = [
    "Audit",
    "StochasticBudget",
    "audit",
    "gradient_change_bound",
    "q",
    "q_inverse",
    "q_max",
    "ratio",
    "steps_convex",
    "steps_nonconvex",
    "stochastic_budget",
    "sure_decrease",
    "value_upper_bound",
]
