"""A sweep over (l1, rho) on the log barrier, showing where ℓ is too small."""

import jax
import numpy as np

import optax_ell as oe
from examples.common import barrier, save

L1 = 2.0 ** np.arange(-8, 9)
RHO = np.arange(1, 3.01, 0.125)


def main() -> tuple[oe.Result, oe.theory.Audit]:
    def run(ell: oe.Power) -> oe.Result:
        return oe.minimize(barrier, 1e-7, oe.ell_gd(ell), max_steps=2000, tol=1e-2)

    ells = oe.Power.grid(800.0, L1, RHO)
    result = jax.jit(jax.vmap(jax.vmap(run)))(ells)
    report = oe.theory.audit(ells, result)
    print(result, report, sep="\n")

    ax = oe.plot.sweep(result, l1=L1, rho=RHO, failed=~report.holds)
    ax.figure.suptitle("ℓ = 800 + l1·s^rho on the barrier; crosses mark a refuted ℓ")
    save(ax, "sweep.png")
    return result, report


if __name__ == "__main__":
    main()
