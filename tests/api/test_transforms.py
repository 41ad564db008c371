"""jit, vmap and export. These run with x64 off, which is the harder case."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import CASES, close

import gpjax
from gpjax import Status
from gpjax._numerics import batching, compilation

METHODS = {
    "exact": gpjax.Exact(),
    "toys": gpjax.Toys(20_000, 3),
    "saddlepoint": gpjax.Saddlepoint(),
}
# Exact in float32. The rows are good, bad, good, and too large for the table.
B = np.array([[3.5, 5], [3, -1], [0, 2.25], [300, 5]], np.float32)
N = np.array([[4, 6], [4, 6], [0, 1], [300, 6]])
S = np.array([4, 4, 2.5, 4], np.float32)
STATUS = [Status.OK, Status.BAD_INPUT, Status.OK, Status.TABLE_TOO_SMALL]


def model(b, **options):
    return gpjax.Model([1, 0.5], b, b / 4, **options)


def same_as_eager(call, transform=lambda f: jax.jit(jax.vmap(f))):
    batch = transform(lambda b, n, s: call(model(b, max_count=80), n, s))(B, N, S)
    for i, status in enumerate(STATUS):
        point = jax.tree.map(lambda x, i=i: np.asarray(x)[i], batch)
        assert np.all(getattr(point, "status", status) == status)
        if status == Status.OK:
            eager = call(model(B[i]), N[i], S[i])
            for actual, expected in zip(
                jax.tree.leaves(point), jax.tree.leaves(eager), strict=True
            ):
                assert actual.dtype == expected.dtype
                assert actual.dtype.kind == "i" or actual.dtype == np.float64
                np.testing.assert_allclose(actual, np.asarray(expected), rtol=1e-8, atol=1e-9)
        else:
            first = jax.tree.leaves(point)[0]
            assert np.all(first == -1 if first.dtype.kind == "i" else np.isnan(first))


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_methods(method):
    same_as_eager(lambda m, n, s: gpjax.cls(m, n, s, method=method))
    same_as_eager(lambda m, n, s: gpjax.significance(m, n, s, method=method))
    same_as_eager(lambda m, n, s: gpjax.upper_limit(m, n, method=method))
    same_as_eager(lambda m, n, s: gpjax.expected_limit(m, sigmas=(-1, 2), method=method))


def test_likelihood_fit_and_sample():
    def outside(f):
        return jax.vmap(jax.jit(f))

    same_as_eager(gpjax.log_likelihood, outside)
    same_as_eager(gpjax.neg2logq, outside)
    same_as_eager(lambda m, n, s: gpjax.fit(m, n), outside)
    same_as_eager(lambda m, n, s: gpjax.sample(m, s, 0, 50), outside)
    close(
        outside(gpjax.polynomial)(np.arange(4), np.full(4, 2.0), np.ones(4)), [1, 2, 5, 14], 1e-14
    )


@pytest.mark.slow
def test_a_convolved_model():
    def call(m, n, s):
        options = {"signal_sigma": [0.25, 0], "prior": "lognormal", "max_count": m.max_count}
        return gpjax.upper_limit(
            gpjax.Model(m.signal, m.background, m.background_sigma, **options), n
        )

    same_as_eager(call)


def test_the_fallback_inside_one_program(monkeypatch):
    """Also takes the branch for accelerators, which runs the lattice on whole batches."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    signal = np.array([[1, 0.5, 0.75, 0.3125, 0.25]] * 2 + [[1] * 5])
    b = np.array([[9, 7, 11, 10, 6], [1, 0.5, 2, 1.5, 0.25], [2] * 5])
    n = np.array([[8, 6, 10, 12, 4], [1, 1, 3, 1, 0], [1, 3, 2, 0, 4]])

    def call(signal, b, n):
        return gpjax.cls(gpjax.Model(signal, b, b / 8, max_count=127), n, 2.0).value

    close(
        jax.vmap(jax.jit(call))(signal, b, n),
        [call(*row) for row in zip(signal, b, n, strict=True)],
        1e-9,
    )


def test_new_values_do_not_trace_again(monkeypatch):
    traces = []

    @jax.jit
    def likelihood(model, toys):
        traces.append(1)
        return gpjax.log_likelihood(model, [4, 6], 1.0), toys.key

    for i, b in enumerate(np.linspace(0.1, 20, 9)):
        likelihood(model(np.array([b, 2])), gpjax.Toys(10, i))
    assert len(traces) == 1

    def limits(backgrounds):
        for b in backgrounds:
            gpjax.upper_limit(model(np.array([b, 2])), [round(b), 1], cl=0.9 + b / 1000)

    limits([1, 20, 60])
    traced = []
    monkeypatch.setattr(compilation, "_build", lambda *given: traced.append(given))
    limits(np.geomspace(0.1, 60, 25))
    assert not traced


def test_a_traced_background_needs_max_count():
    with pytest.raises(ValueError, match="max_count"):
        jax.jit(lambda b: gpjax.upper_limit(model(b), [1, 2]))(B[0])


def test_a_signal_sigma_slipped_into_a_model_is_not_ignored():
    plain = model(B[0])
    shifted = jax.jit(
        lambda m: gpjax.log_likelihood(jax.tree.map(lambda x: x + 0.25, m), [4, 6], 1.0)
    )
    assert np.isnan(np.asarray(shifted(plain)))


@pytest.mark.slow
def test_a_wide_model():
    def call(b, n):
        return gpjax.upper_limit(gpjax.Model(1, b, b / 8, max_count=10**8), n).value

    b, n = np.array([3, 2**20], np.float32), np.array([4, 1_100_000])
    true = [gpjax.upper_limit(gpjax.Model(1, x, x / 8), k).value for x, k in zip(b, n, strict=True)]
    close(jax.vmap(jax.jit(call))(b, n), true, 1e-5)


FIVE = CASES["five channels"]["model"]
SHARED = gpjax.Model(**FIVE, correlation=(1 + np.eye(5)) / 2)
WIDE = gpjax.Model(1, [1e6, 10, 10, 10, 10], [1e5, 1, 1, 1, 1], prior="gamma")


@pytest.mark.parametrize(
    ("given", "method"),
    [
        *((gpjax.Model(**FIVE), method) for method in METHODS.values()),
        (WIDE, gpjax.Exact()),
        (SHARED, gpjax.Exact()),
        (SHARED, gpjax.Asymptotic()),
        *((SHARED, gpjax.Toys(1000, 0, statistic=x)) for x in ("marginal", "nominal", "profile")),
    ],
    ids=[*METHODS, "wide", "shared", "asymptotic", "marginal", "nominal", "profile"],
)
def test_export_for_cuda(given, method, monkeypatch):
    """The code that a GPU host would trace. A limit's program holds that of CLs and the band."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    # A trace kept from the CPU would pass for this one.
    batching._mapped.clear_cache()
    limits = jax.vmap(lambda n: gpjax.upper_limit(given, n, method=method).value)
    exported = jax.export.export(jax.jit(limits), platforms=["cuda"])(jnp.ones((130, 5)))
    batching._mapped.clear_cache()
    module = exported.mlir_module()
    assert "callback" not in module
    assert "lapack" not in module
    if not given._shared and not isinstance(method, gpjax.Toys) and given is not WIDE:
        assert "tensor<128x5x128xf64>" in module, "points must be batched on an accelerator"
