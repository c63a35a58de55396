"""Runs the examples and pins what they show."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
import scipy.optimize
import statsmodels.api as sm

import optax_ell as oe
from benchmarks import problems, race
from examples import (
    budgets,
    common,
    compare,
    demo,
    minibatch,
    penalty,
    pipeline,
    precision,
    sweep,
)
from tests.helpers import assert_trees_close


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def poisson():
    x, y = data = common.doctor_visits()
    beta = sm.Poisson(y, x).fit(disp=False).params
    return beta, float(common.poisson_loss(beta, data))


def test_the_papers_experiments(x64):
    barrier = ["59", "109", "over 20,000", "leaves the domain at step 1"]
    assert demo.reference_runs() == [*barrier, "10", "297", "603"]
    assert {path.name for path in Path("out").iterdir()} == {
        "barrier.png",
        "exponentials.png",
    }


@pytest.mark.slow
def test_the_poisson_regression_agrees_with_statsmodels(x64):
    fits = demo.regression()
    for result, likelihood, error in fits.values():
        assert result.success
        assert likelihood == pytest.approx(-62419.5886, abs=1e-4)
        assert error < 2e-6
    assert fits["ell_gd"][0].num_steps == pytest.approx(6343, abs=2)
    assert 8 * fits["ell_agd"][0].num_steps <= fits["ell_gd"][0].num_steps
    assert fits["adaptive_ell_gd"][0].num_steps < 60


@pytest.mark.slow
def test_one_call_fits_raw_features_in_float32():
    result, error, evaluations, _ = demo.raw_features()
    assert result.success and result.params.dtype == "float32"
    assert error < 1e-2
    assert evaluations["ell_lbfgs"] < evaluations["optax.lbfgs"]


@pytest.mark.slow
def test_the_tuned_penalty_is_the_best_on_a_grid():
    from sklearn.linear_model import PoissonRegressor

    tuned, (train, held_out) = penalty.main(), penalty.split()

    def score(alpha):
        model = PoissonRegressor(alpha=alpha, tol=1e-9).fit(train[0][:, 1:], train[1])
        return common.poisson_loss(np.r_[model.intercept_, model.coef_], held_out)

    assert score(tuned) < min(score(tuned * 1.3), score(tuned / 1.3))


@pytest.mark.parametrize("rest", pipeline.REST)
def test_the_pipelines_agree_with_no_clip_and_on_a_huge_gradient(rest):
    for clip, grad in ((np.inf, np.float32([3, -4])), (2.0, np.float32([3e6, -4e6]))):
        outcomes = []
        for first in pipeline.FIRST.values():
            chain = optax.chain(first(clip), pipeline.REST[rest](0.1))
            update, (_, state) = chain.update(grad, chain.init(grad), np.ones(2, "float32"))
            outcomes.append((update, state))
        assert_trees_close(*outcomes)


@pytest.mark.slow
def test_pipeline(monkeypatch, capsys):
    """A corner of the study, before momentum alone: each chain is compiled apart."""
    monkeypatch.setattr(pipeline, "GRIDS", {"momentum": ([0.1, 10], [1, np.inf])})
    monkeypatch.setattr(pipeline, "SEEDS", np.arange(3))
    clipped, ours = (
        common.final_loss(x.result) for x in pipeline.main()["momentum"].values()
    )
    for losses in np.median([clipped, ours], axis=-1):
        assert losses[0, 0] < 0.25 and losses[0, 1] > 0.5  # Guessing gives 2.3.
        assert losses[1].min() > 2
    assert np.median(ours[0, 0]) < 1.5 * np.median(clipped[0, 0])
    assert capsys.readouterr().out.count("0.1, 'c': 1.0}, on the grid's edge") == 2
    assert Path("out/pipeline.png").exists()


@pytest.mark.slow
def test_compare(x64, monkeypatch):
    """One of the four problems: each method is compiled apart."""
    name, problem = "log barrier", compare.problems()["log barrier"]
    monkeypatch.setattr(compare, "problems", lambda: {name: problem})
    scores = {method: x for (_, method), x in compare.main().items()}
    # Near the wall, each step multiplies x by 1.25.
    expected = np.log(0.05 / problem.starts[compare.SCORING]) / np.log(1.25)
    np.testing.assert_allclose(scores["proved ℓ"][0], expected, atol=4)
    for evaluations, share, on_edge in map(
        scores.get, ("clipping", "normalized", "Polyak")
    ):
        assert np.median(evaluations) < np.median(expected) / 3
        assert 0 < share < 1 and not on_edge
    assert "fixed rate" not in scores and Path("out/compare.png").exists()


def test_the_compared_problems_have_their_ell_and_their_minimum(x64):
    for problem in compare.problems().values():
        measure = lambda x, f=problem.fun: oe.measure_curvature(f, x, key=jax.random.key(0))
        grad_norms, hessian_norms = jax.vmap(measure)(problem.starts)
        assert np.all(hessian_norms <= problem.ell(grad_norms) * (1 + 1e-9))
        on_line = lambda x, p=problem: float(p.fun(x.reshape(p.starts.shape[1:])))
        start = np.full(problem.starts[0].size, 0.04)
        lowest = scipy.optimize.minimize(on_line, start, method="SLSQP", tol=1e-12).fun
        assert lowest == pytest.approx(float(problem.minimum), abs=compare.GAP / 10)


@pytest.mark.slow
def test_sweep():
    result, report = sweep.main()
    l1, rho = np.meshgrid(sweep.L1, sweep.RHO, indexing="ij")
    assert report.holds[(l1 >= 2) & (rho >= 2)].all()
    assert not report.holds[rho <= 1.5].any()
    assert result.status[(l1 == 2) & (rho == 1)] == oe.Status.NON_FINITE


@pytest.mark.slow
def test_minibatch(poisson):
    study, floors = minibatch.main(batch_sizes=(16, 256))
    ell = study.best("l0", "l1", score=common.final_loss)
    best = study.sel(**ell).result
    assert 3 < ell["l0"] < 300 and 0 < ell["l1"] < 10
    assert 0 < np.median(common.final_loss(best)) - poisson[1] < 3e-3
    constant = study.to_xarray().record.isel(record_step=-1).sel(l1=0)
    assert np.isinf(constant.median("key")).all()  # No constant step works.
    assert np.median(best.value) < poisson[1] - 0.1
    small, large = np.median(floors.result.trace.records[..., 30:], (1, 2)) - poisson[1]
    assert 8 < small / large < 32  # In theory, the ratio of the batch sizes.
    assert Path("out/minibatch.png").exists()


@pytest.mark.slow
def test_precision(x64):
    (proved, proved_error), (learned, learned_error) = precision.main()
    assert proved.success and learned.success
    assert proved.num_steps == pytest.approx(22_300, rel=0.01)
    assert max(proved_error, learned_error) < 1e-4


@pytest.mark.slow
def test_budgets():
    for nonconvex, to_tol, convex, to_value_tol in budgets.main().values():
        assert 0 < to_tol <= nonconvex
        assert 0 < to_value_tol <= convex


@pytest.mark.slow
def test_the_race_targets_on_evaluations(x64):
    # The best tuned peer and L-BFGS, as `python -m benchmarks race` counts them.
    tuned = np.array([32, 74, 126, 341, 1352, 662, 237, 3846])
    lbfgs = np.array([12, 50, 28, 93, 80, 44, 41, 81])
    ours = np.array(
        [
            race.runner(problem, race.entrants(0)["ell_lbfgs"])(0.0, problem.start)
            for problem in problems.main_problems()
        ]
    )
    assert np.all(ours < tuned)
    assert np.all(ours < 1.5 * lbfgs)
    assert race.gmean(ours / lbfgs) <= 0.75
