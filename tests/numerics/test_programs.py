import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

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
