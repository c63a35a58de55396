"""One of the two processes of `test_two_processes`. Arguments: address, index."""

import sys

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
    print(float(result.value))
    jax.distributed.shutdown()
