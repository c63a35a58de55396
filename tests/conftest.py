import gc
import os

import jax
import matplotlib
import pytest

matplotlib.use("agg")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    parser.addoption(
        "--rounds", type=int, default=25, help="Problems of each kind for the laws."
    )
    parser.addoption(
        "--quick-compile",
        action="store_true",
        help="Have XLA generate slower code in less time; tests are mostly compilation.",
    )


def pytest_configure(config):
    if config.getoption("--quick-compile"):
        jax.config.update("jax_disable_most_optimizations", True)
        jax.config.update("jax_traceback_in_locations_limit", 0)
        gc.set_threshold(50_000, 20, 100)  # Tracing makes many objects, and few cycles.
        flags = [
            os.environ.get("XLA_FLAGS", ""),
            "--xla_cpu_parallel_codegen_split_count=1",
        ]
        if jax.__version_info__ < (0, 11):  # Later versions abort on this flag.
            flags.append("--xla_cpu_use_fusion_emitters=false")
        os.environ["XLA_FLAGS"] = " ".join(flags).strip()


def pytest_runtest_setup(item):
    gc.collect()
    gc.freeze()  # Or each full collection would walk all that JAX has cached so far.


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
