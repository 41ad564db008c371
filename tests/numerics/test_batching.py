import jax
import numpy as np
import pytest

from gpjax._numerics.batching import pointwise


@pytest.mark.parametrize("batch", [None, 2])
def test_an_eager_vmap_over_numpy_arrays(x64, batch):
    square = pointwise(lambda x: (x**2, x > 1), batch)
    x = np.array([0.5, 2.0, 3.0])
    values, large = jax.vmap(square)(x)
    assert (values.tolist(), large.tolist()) == ([0.25, 4, 9], [False, True, True])
    assert jax.vmap(jax.grad(lambda x: square(x)[0]))(x).tolist() == [1, 4, 6]
