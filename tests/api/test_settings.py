"""Settings and contexts that JAX users turn on. Each runs in a process of its own devices."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import close, poisson_limit

import gpjax

MODEL = gpjax.Model([1.0, 0.5], [3.5, 5.0], [0.875, 1.25])
CALLS = {
    "polynomial": lambda n: gpjax.polynomial(n, 2.0, 1),
    "log_likelihood": lambda n: gpjax.log_likelihood(MODEL, n, [1, 2]),
    "neg2logq": lambda n: gpjax.neg2logq(MODEL, n, 1),
    "sample": lambda n: gpjax.sample(MODEL, n[0], 0, 5),
    "fit": lambda n: gpjax.fit(MODEL, n).upper,
    "cls": lambda n: gpjax.cls(MODEL, n, 2, method=gpjax.Toys(20_000, 3)).value,
    "significance": lambda n: gpjax.significance(MODEL, n, 2).z,
    "upper_limit": lambda n: gpjax.upper_limit(MODEL, n).value,
    "expected_limit": lambda n: gpjax.expected_limit(MODEL, sigmas=n[0] - 3).value,
    "asymptotic": lambda n: gpjax.upper_limit(MODEL, n, method=gpjax.Asymptotic()).value,
}


@pytest.mark.parametrize("name", CALLS)
def test_strict_promotion(name):
    counts = jnp.array([4, 6])
    plain = CALLS[name](counts)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        close(CALLS[name](counts), plain, 1e-12)
        jax.eval_shape(jax.vmap(jax.jit(CALLS[name])), counts[None])


@pytest.mark.slow
def test_strict_promotion_in_derivatives(x64):
    def limit(b):
        return gpjax.upper_limit(gpjax.Model(1, b, max_count=60), 6).value

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        slope = jax.grad(limit)(5.5)
    close(slope, (poisson_limit(5.501, 6) - poisson_limit(5.499, 6)) / 0.002, 1e-6)


def test_inside_a_shard_map():
    script = """
import jax, jax.numpy as jnp, gpjax
from jax.sharding import NamedSharding, PartitionSpec as P
jax.config.update("jax_enable_x64", True)
mesh = jax.make_mesh((2,), ("x",))

def limit(b, n):
    return gpjax.upper_limit(gpjax.Model(1, b, max_count=60), n).value

def total(b, counts):
    return jax.lax.psum(jax.vmap(limit, (None, 0))(b, counts).sum(), "x")

spread = jax.shard_map(total, mesh=mesh, in_specs=(P(), P("x")), out_specs=P())
with jax.set_mesh(mesh):
    counts = jax.device_put(jnp.array([[3], [6], [7], [9]]), NamedSharding(mesh, P("x")))
    print(*map(float, jax.jit(jax.value_and_grad(spread))(5.5, counts)))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment)

    def total(b):
        return sum(poisson_limit(b, n) for n in (3, 6, 7, 9))

    slope = (total(5.501) - total(5.499)) / 0.002
    close(np.array(printed.split(), float), [total(5.5), slope], 1e-6)
