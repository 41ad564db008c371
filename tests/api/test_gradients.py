"""Derivatives against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import CASES, close, slow

import gpjax

SMOOTH = gpjax.Saddlepoint()
# Rows: signal, background, background_sigma.
X = np.array([[1.0, 0.55], [3.3, 5.1], [0.8, 2.6]])


def model(x, **options):
    return gpjax.Model(*x, max_count=90, **options)


def matches_differences(f, *points):
    both = jax.jit(jax.value_and_grad(f))
    for x in points:
        steps = 1e-5 * np.eye(x.size).reshape(-1, *x.shape)
        differences = [(both(x + step)[0] - both(x - step)[0]) / 2e-5 for step in steps]
        close(both(x)[1].ravel(), differences, 1e-5, 1e-7)
    return both


@pytest.mark.parametrize("prior", ["truncated_normal", "normal", slow("gamma"), "lognormal"])
def test_likelihood_twice(prior, x64):
    smeared = prior == "gamma"

    def f(x, n):
        m = gpjax.Model(
            x[1], x[2], x[3], signal_sigma=x[4] if smeared else 0, prior=prior, max_count=20
        )
        return gpjax.neg2logq(m, n, x[0]) + 3 * gpjax.log_likelihood(m, n, x[0])

    derivatives = jax.jit(lambda x, n: (f(x, n), jax.grad(f)(x, n), jax.jacfwd(jax.grad(f))(x, n)))
    inside, step = np.array([1.5, 0.8, 4.0, 1.2, 0.2]), 1e-5
    _, slope, curvature = derivatives(inside, 6)
    for i, shift in enumerate(step * np.eye(5)):
        above, below = derivatives(inside + shift, 6), derivatives(inside - shift, 6)
        close(slope[i], (above[0] - below[0]) / (2 * step), 1e-5, 1e-9)
        close(curvature[i], (above[1] - below[1]) / (2 * step), 1e-5, 1e-8)

    # At s = 0, σ = 0 and σ² = b, the derivatives are the limits of those just inside.
    for i, edge, inward in ((0, 0, 1e-6), (3, 0, 1e-6), (3, 2, -1e-6), (4, 0, 1e-6)):
        for n in (0, 6):
            x = np.where(np.arange(5) == i, edge, inside)
            for at, near in zip(
                derivatives(x, n), derivatives(x + inward * np.eye(5)[i], n), strict=True
            ):
                close(at, near, 1e-3, 1e-3)


def test_likelihood_in_reverse_twice_and_without_max_count(x64):
    def f(b):
        return gpjax.log_likelihood(gpjax.Model(1, b), 6, 2.0)

    close(jax.grad(jax.grad(f))(3.0), -6 / 25, 1e-9)
    close(jax.jacfwd(jax.jacfwd(f))(3.0), -6 / 25, 1e-9)


def test_fit(x64):
    def f(x):
        result = gpjax.fit(model(x), [11, 8])
        return result.value + 2 * result.lower + 3 * result.upper + result.neg2logq

    matches_differences(f, X, X * [[1], [4], [1]])


def test_exact_limit_where_it_is_smooth_and_at_a_jump(x64):
    def f(x):
        return gpjax.upper_limit(model(x[:3]), [4, 6], cl=x[3, 0]).value

    curve = np.asarray(gpjax.cls(gpjax.Model(*X), [4, 6], np.linspace(1, 12, 500)).value)
    # The limit sits on a jump when the level lies inside the largest fall of CLs.
    falls = np.diff(np.log(curve))
    i = np.argmin(falls[1:] - falls[:-1]) + 1
    assert falls[i] < 1.5 * falls[i - 1]
    levels = 0.95, 1 - np.sqrt(curve[i] * curve[i + 1])
    matches_differences(f, *(np.vstack([X, [cl, 0]]) for cl in levels))


@pytest.mark.slow
def test_exact_limit_on_the_lattice(x64):
    case = CASES["five channels"]
    arrays = np.array([case["model"][x] for x in ("signal", "background", "background_sigma")])

    def f(x):
        return gpjax.upper_limit(model(x[:, None] * arrays), case["observed"], cl=0.9).value

    matches_differences(f, np.ones(3), np.array([1, 1.1, 0.8]))


@pytest.mark.slow
def test_saddlepoint_limits(x64):
    matches_differences(lambda x: gpjax.upper_limit(model(x), [4, 6], method=SMOOTH).value, X)
    # The median sits at the centre of the distribution, and low quantiles at its lower edge.
    points = [X * [[1], [scale], [scale]] for scale in (0.02, 0.15, 0.35, 1, 2)]
    both = matches_differences(
        lambda x: gpjax.expected_limit(model(x), method=SMOOTH).value.sum(), *points
    )
    assert np.isnan(both(-X)[1]).all()
    # A channel without signal must not pass for one without background.
    close(both(X * [[1, 0], [1, 1], [1, 1]])[1][:, 1], 0, 0)


def test_the_smooth_median_rises_with_the_background():
    """The exact one falls between b = 9.8 and 10.6."""
    for method, sign in ((SMOOTH, 1), (gpjax.Exact(), -1)):
        limits = [
            float(gpjax.expected_limit(gpjax.Model(1, b, 1), sigmas=0, method=method).value)
            for b in np.linspace(9.8, 10.6, 9)
        ]
        assert np.all(sign * np.diff(limits) > 0)


def test_saddlepoint_is_smooth_through_the_centre():
    m = gpjax.Model(*X)
    limits = np.asarray(
        gpjax.expected_limit(m, sigmas=np.linspace(0.02, 0.12, 41), method=SMOOTH).value
    )
    assert np.max(np.abs(np.diff(limits, 3))) < 1e-6


def test_cls_and_significance(x64):
    def f(x):
        m, s = model(x[:3]), x[3, 0]
        return gpjax.cls(m, [4, 6], s).value + gpjax.significance(m, [9, 6], s, method=SMOOTH).z

    matches_differences(f, np.vstack([X, [4.0, 0]]))


@pytest.mark.parametrize(
    "call",
    [
        lambda m: gpjax.upper_limit(m, [4, 6], method=gpjax.Toys(100, 0)).value,
        lambda m: gpjax.cls(m, [4, 6], 1.0, method=gpjax.Toys(100, 0)).value,
        lambda m: gpjax.expected_limit(m).value[2],
    ],
)
def test_misleading_derivatives_are_refused(call, x64):
    with pytest.raises(ValueError, match="Saddlepoint"):
        jax.make_jaxpr(jax.grad(lambda x: call(model(x))))(X)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_grad_with_x64_off_gives_the_line_to_add(wrap):
    with pytest.raises(ValueError, match='jax.config.update."jax_enable_x64", True'):
        jax.grad(wrap(lambda s: gpjax.neg2logq(gpjax.Model(1, 3), 4, s)))(jnp.float32(1))
