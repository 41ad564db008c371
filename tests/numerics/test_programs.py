import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpjax
from gpjax._numerics import compilation, tiers
from gpjax._numerics.loops import while_loop


@pytest.fixture
def asked(monkeypatch):
    """Whether each compilation asked for is quick. Every run takes 4 ms by the program's clock."""
    asked, ticks = [], iter(np.arange(0, 100, 0.004))
    monkeypatch.setattr(tiers, "_options", lambda quick, serial: asked.append(quick))
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    monkeypatch.setattr(compilation, "_PATIENCE", 0.5)
    monkeypatch.setattr(compilation, "_COMPILED", {})
    return asked


@pytest.fixture
def compiled():
    """The name of each program that is compiled, and whether the caller's thread did it."""
    seen, caller = [], threading.current_thread()

    def listen(event, seconds, fun_name="", **_):
        if "backend_compile" in event and "lambda" not in fun_name:
            seen.append((fun_name, threading.current_thread() is caller))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def settle():
    for jit in compilation._COMPILED.values():
        if jit.thorough:
            jit.thorough.job.result()


def test_a_program_is_compiled_thoroughly_once_that_repays_it(asked):
    double = compilation.jit()(lambda x: 2 * x)
    assert [double(np.int32(i)) for i in range(100)] == list(range(0, 200, 2))
    assert asked == [True]
    assert [double(np.int32(i)) for i in range(200)] == list(range(0, 400, 2))
    assert asked == [True, False]


def test_large_arguments_skip_the_quick_tier(asked):
    total = compilation.jit(quick=10)(jnp.sum)
    assert (total(np.ones(9)), total(np.ones(10))) == (9, 10)
    assert asked == [True, False]


def test_the_program_used_longest_ago_is_let_go(asked, monkeypatch):
    monkeypatch.setattr(compilation, "_MOST_COMPILED", 2)
    total = compilation.jit()(jnp.sum)
    for size, count in [(1, 1), (2, 2), (1, 2), (3, 3), (1, 3), (2, 4)]:
        assert (total(np.ones(size)), len(asked)) == (size, count)


def test_an_unknown_option_is_left_out(monkeypatch):
    monkeypatch.setitem(tiers._QUICK, "xla_no_such_option", 0)
    assert compilation.jit()(lambda x: x + 1)(1) == 2
    assert "xla_no_such_option" not in tiers._options(True, False)
    assert "xla_backend_optimization_level" in tiers._options(True, False)


def test_a_program_can_be_transformed():
    cube = compilation.jit("power")(lambda x, *, power: x**power)
    assert jax.jit(jax.grad(lambda x: cube(x, power=3)))(2.0) == 12


def test_a_sequence_compiles_each_of_its_programs_once_before_it_runs(compiled):
    @compilation.jit()
    def halve(state):
        return state[0] / 2, state[0] > 2

    @compilation.jit()
    def finish(x):
        return -x

    def work(setting, x):
        begun.append(compilation.foreseeing.get())
        return finish(while_loop(lambda state: state[1], halve, (x, np.True_))[0])

    begun = []
    with tiers.own_settings():
        assert float(compilation.sequence(work, None, (np.float64(16),), False)) == -1
        assert float(compilation.sequence(work, None, (np.float64(12),), False)) == -0.75
    assert sorted(name for name, _ in compiled) == ["jit(finish)", "jit(halve)"]
    assert begun == [True, False, False]


def test_a_first_limit_compiles_no_program_twice(compiled):
    model = gpjax.Model([1.0] * 11, [3.0] * 11, [1.0] * 11, prior="normal")
    assert gpjax.upper_limit(model, [3] * 11).status == gpjax.Status.OK
    names = [name for name, _ in compiled]
    assert "jit(_single_counts)" in names
    assert len(names) == len(set(names))
    assert not all(by_caller for _, by_caller in compiled)


def test_brief_steps_are_fused_once_they_are_hot(asked, monkeypatch):
    monkeypatch.setattr(compilation, "_SEQUENCE_PATIENCE", 0.01)
    steps = []

    def power(exponent, x):
        steps.append(x)
        return x**exponent

    with tiers.own_settings():
        for i in range(20):
            assert compilation.sequence(power, 2, (np.int32(i),), fusible=True) == i**2
            settle()
        assert len(steps) < 12
        assert isinstance(steps[-1], jax.core.Tracer)
        assert compilation.sequence(power, 3, (np.int32(2),), fusible=True) == 8


@pytest.mark.slow
def test_a_fused_limit_is_the_same(monkeypatch):
    monkeypatch.setattr(compilation, "_SEQUENCE_PATIENCE", -1)
    monkeypatch.setattr(compilation, "_COMPILED", {})
    model = gpjax.Model([1, 0.5], [3, 5], [1, 1])
    stepwise = gpjax.upper_limit(model, [3, 6])
    settle()
    fused = gpjax.upper_limit(model, [3, 6])
    assert sum(jit.thorough is not None for jit in compilation._COMPILED.values()) == 1
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-9), fused, stepwise)


def test_threads_get_the_answers_that_one_thread_gets():
    model = gpjax.Model([1, 0.5], [3, 5], [1, 1], prior="gamma")

    def limit(n):
        return float(gpjax.upper_limit(model, [n, 6]).value)

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(limit, range(12)))
    assert found == list(map(limit, range(12)))
