import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpjax
from gpjax._numerics import programs


@pytest.fixture
def tiers(monkeypatch):
    """The tiers that are asked for, in order. Every run takes 3 ms by the program's clock."""
    asked, ticks = [], iter(np.arange(0, 100, 0.003))
    monkeypatch.setattr(programs, "_options", lambda quick: asked.append(quick))
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    return asked


def test_a_program_is_compiled_thoroughly_once_that_repays_it(tiers):
    double = programs.program()(lambda x: 2 * x)
    assert [double(np.int32(i)) for i in range(100)] == list(range(0, 200, 2))
    assert tiers == [True]
    assert [double(np.int32(i)) for i in range(200)] == list(range(0, 400, 2))
    assert tiers == [True, False]


def test_large_arguments_skip_the_quick_tier(tiers):
    total = programs.program(quick=10)(jnp.sum)
    assert (total(np.ones(9)), total(np.ones(10))) == (9, 10)
    assert tiers == [True, False]


def test_the_program_used_longest_ago_is_let_go(tiers, monkeypatch):
    monkeypatch.setattr(programs, "_COMPILED", {})
    monkeypatch.setattr(programs, "_MOST_COMPILED", 2)
    total = programs.program()(jnp.sum)
    for size, compiled in [(1, 1), (2, 2), (1, 2), (3, 3), (1, 3), (2, 4)]:
        assert (total(np.ones(size)), len(tiers)) == (size, compiled)


def test_an_unknown_option_is_left_out(monkeypatch):
    monkeypatch.setattr(programs, "_QUICK", {"xla_no_such_option": 0})
    monkeypatch.setattr(programs, "_options", programs._options.__wrapped__)
    assert programs.program()(lambda x: x + 1)(1) == 2
    assert "xla_no_such_option" not in programs._options(True)


def test_a_program_can_be_transformed():
    cube = programs.program("power")(lambda x, *, power: x**power)
    assert jax.jit(jax.grad(lambda x: cube(x, power=3)))(2.0) == 12


def test_brief_steps_are_fused_once_they_are_hot(tiers, monkeypatch):
    monkeypatch.setattr(programs, "_HOT", 0.01)
    steps = []

    def power(exponent, x):
        steps.append(x)
        return x**exponent

    fused = programs.fused_when_hot(power)
    assert [fused(2, np.int32(i)) for i in range(20)] == [i**2 for i in range(20)]
    assert len(steps) < 10
    assert isinstance(steps[-1], jax.core.Tracer)
    assert fused(3, np.int32(2)) == 8


@pytest.mark.slow
def test_a_fused_limit_is_the_same(monkeypatch):
    model = gpjax.Model([1, 0.5], [3, 5], [1, 1])
    stepwise = gpjax.upper_limit(model, [3, 6]), gpjax.expected_limit(model)
    monkeypatch.setattr(programs, "_HOT", -1)
    fused = gpjax.upper_limit(model, [3, 6]), gpjax.expected_limit(model)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-9), fused, stepwise)
