"""The formats' interpolations as their manuals state them, and a look at a model's yields."""

import numpy as np

from gpjax._likelihood.joint.objective import constraints


def blend(x, up, down, width):
    t = x / width
    step = (15 * t - 10 * t**3 + 3 * t**5) / 8 if abs(t) < 1 else np.sign(t)
    return x / 2 * ((up - down) + (up + down) * step)


def log_normal(theta, down, up):
    return np.exp(blend(theta, np.log(up), np.log(down), 0.5))


def log_constraint(p, theta, auxiliary):
    """As a fit sees it."""
    return -float(constraints(p, theta[:, None], auxiliary[:, None])[0][0])


def rates(model, s, shared=(), local=()):
    """With the shared parameters in the order of their first lines, and `local` by layer."""
    joint = model._joint()
    theta = np.array(joint.parameters.nominal)
    theta[: len(shared)] = shared
    theta[joint.shared : joint.shared + np.size(local)] = np.ravel(local)
    return joint.rates(s, theta)


def rates_at(model, s, values):
    """With the parameters that `values` names at those values, and the rest at their nominal."""
    joint, names = model._joint(), [parameter.name for parameter in model.parameters]
    theta, places = np.array(joint.parameters.nominal), model._index().theta
    for name, value in values.items():
        theta[places[names.index(name)]] = value
    return joint.rates(s, theta)


def assert_same_model(first, second):
    """The same parameters by name, and the same yields at random values of them."""
    ours, theirs = (sorted(model.parameters, key=lambda p: p.name) for model in (first, second))
    assert ours == theirs
    rng = np.random.default_rng(0)
    for s in (0.0, 0.7, 2.0):
        values = {p.name: p.nominal + rng.uniform(-0.4, 0.9) * (p.sigma or 1) for p in ours}
        np.testing.assert_allclose(rates_at(first, s, values), rates_at(second, s, values), 1e-9)
