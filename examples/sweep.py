"""A sweep over (l1, rho) on the log barrier, showing where ℓ is too small."""

import numpy as np

import optax_ell as oe
from examples.common import barrier, save

L1 = 2.0 ** np.arange(-8, 9)
RHO = np.arange(1, 3.01, 0.125)


def run(l1: float, rho: float) -> tuple[oe.Result, oe.theory.Audit]:
    ell = oe.Power(800, l1, rho)
    result = oe.minimize(barrier, 1e-7, oe.ell_gd(ell), max_steps=2000, tol=1e-2)
    return result, oe.theory.audit(ell, result)


def main() -> tuple[oe.Result, oe.theory.Audit]:
    study = oe.sweep(run, dict(l1=L1, rho=RHO))
    result, report = study.result
    print(study, report, study.best(failed=~report.holds), sep="\n")

    ax = oe.plot.sweep(study, failed=~report.holds)
    ax.figure.suptitle("ℓ = 800 + l1·s^rho on the barrier; crosses mark a refuted ℓ")
    save(ax, "sweep.png")
    return result, report


if __name__ == "__main__":
    main()
