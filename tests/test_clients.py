"""`ell_adam` in the hands of Flax and NumPyro."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from flax import nnx

import optax_ell as oe
from examples import digits, variational


@pytest.mark.slow
def test_flax_trains_a_classifier_as_well_as_adam(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ours, adam = digits.main(steps=300, num_seeds=1, rates=[0.03]).values()
    plt.close("all")
    assert ours[0, -1] > max(95, adam[0, -1] - 1.5)
    assert Path("out/digits.png").exists()


@pytest.mark.slow
def test_flax_with_dropout_and_batch_statistics():
    """Probes must not advance the state that the model carries."""
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.Linear(2, 16, rngs=rngs),
        nnx.BatchNorm(16, rngs=rngs),
        nnx.relu,
        nnx.Dropout(0.2, rngs=rngs),
        nnx.Linear(16, 2, rngs=rngs),
    )
    transform = oe.ell_adam(optax.cosine_decay_schedule(1.0, 200))
    optimizer = nnx.Optimizer(model, transform, wrt=nnx.Param)
    xs = np.random.default_rng(0).normal(size=(200, 64, 2))
    labelled = lambda x: (x, (x.prod(axis=1) > 0).astype(int))
    for x in xs:
        digits.train_step(model, optimizer, labelled(x))
    assert model.layers[3].rngs.count[...] == 200
    model.eval()
    assert digits.loss(model, labelled(xs.reshape(-1, 2))) < 0.3  # Guessing gives 0.69.


@pytest.mark.slow
def test_numpyro_reaches_the_posterior_that_nuts_samples():
    errors, ratios = variational.main(num_samples=300)
    assert errors.max() < 0.5
    np.testing.assert_allclose(ratios, 1, atol=0.5)
