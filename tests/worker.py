"""One of the two processes of `test_two_processes`. Arguments: address, index, folder."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import optax_ell as oe

if __name__ == "__main__":
    address, index = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=index,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    mesh = jax.sharding.Mesh(jax.devices(), "x")
    sharding = jax.NamedSharding(mesh, jax.P("x"))
    x = jax.make_array_from_process_local_data(sharding, np.arange(4.0) + 4 * index)
    assert not x.is_fully_addressable
    result = oe.minimize(
        lambda x: jnp.cosh(x).sum(), x, oe.ell_gd(oe.Affine(1, 1)), max_steps=5
    )
    run = lambda a, key: (a * jnp.arange(2), jax.random.key_data(key), key)
    axes = {"a": range(7), "key": jax.random.split(jax.random.key(0), 3)}
    # Each process has its own disk, and the second call finds a chunk missing on one.
    directory = Path(sys.argv[3], str(index))
    for _ in range(2):
        study = oe.sweep(run, axes, chunk_size=5, mesh=mesh, directory=directory)
        assert study.result[0][:, 2].tolist() == [[0, a] for a in range(7)]
        assert (study.result[1][6] == jax.random.key_data(axes["key"])).all()
        if index:
            (directory / "chunk-1.pickle").unlink()
    traced = jax.jit(lambda: oe.sweep(run, axes, chunk_size=5, mesh=mesh).result[0].sum())
    assert traced() == 63
    print(float(result.value))
    jax.distributed.shutdown()
