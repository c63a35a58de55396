"""Runs that record every point and state."""

import jax.numpy as jnp

import optax_ell as oe


def run(fun, start, max_steps, optimizer, tol=1e-5, **options):
    record = lambda it: (it.params, it.opt_state)
    options |= {"max_steps": max_steps, "tol": tol, "record": record}
    return oe.minimize(fun, start, optimizer, **options)


def evaluations(result):
    return 1 + int(result.trace.records[1].num_trials[: result.num_steps + 1].sum())


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
