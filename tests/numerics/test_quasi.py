import jax
import numpy as np

from gpjax._numerics.quasi import points


def test_replicates_are_unbiased_and_beat_random_points(x64):
    shift = np.random.default_rng(0).integers(2**64, size=(300, 64), dtype=np.uint64)
    u = np.asarray(jax.jit(points)(np.arange(1024), shift))
    assert u.shape == (300, 64, 1024) and u.min() > 0 and u.max() < 1
    # One point falls in each of 1,024 strata, in every dimension.
    assert (np.sort(np.floor(1024 * u), axis=-1) == np.arange(1024)).all()
    for first in (0, 296):
        values = np.prod(6 * u[first : first + 4] * (1 - u[first : first + 4]), axis=0)
        means = values.mean(axis=-1)
        assert abs(means.mean() - 1) < 4 * means.std() / 8
        assert means.std() < 0.1 * values.std() / 32
