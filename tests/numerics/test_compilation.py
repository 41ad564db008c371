import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpjax
from gpjax._numerics import compilation


@pytest.fixture
def asked(monkeypatch):
    """Whether each program that is built is to be compiled quickly."""
    asked = []
    monkeypatch.setattr(compilation, "_options", lambda quick, serial: asked.append(quick))
    monkeypatch.setattr(compilation, "_programs", {})
    return asked


@pytest.fixture
def compiled():
    """The name of each program that is compiled."""
    seen = []

    def listen(event, seconds, fun_name="", **_):
        if "backend_compile" in event and "lambda" not in fun_name:
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    ("quick", "expected"), [(10, [True, False]), (True, [True, True]), (False, [False, False])]
)
def test_size_alone_decides_whether_a_program_is_optimised(asked, quick, expected):
    total = compilation.jit(quick=quick)(jnp.sum)
    for _ in range(100):
        assert (total(np.ones(9)), total(np.ones(10))) == (9, 10)
    assert asked == expected


def test_the_program_used_longest_ago_is_let_go(asked, monkeypatch):
    monkeypatch.setattr(compilation, "_MOST_PROGRAMS", 2)
    total = compilation.jit()(jnp.sum)
    for size, count in [(1, 1), (2, 2), (1, 2), (3, 3), (1, 3), (2, 4)]:
        assert (total(np.ones(size)), len(asked)) == (size, count)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_program_that_is_let_go_frees_its_memory_maps(asked, monkeypatch):
    monkeypatch.setattr(compilation, "_MOST_PROGRAMS", 2)
    double, maps = compilation.jit()(lambda x: 2 * x), []
    for size in range(2, 32):
        double(np.ones(size))
        maps.append(len(Path("/proc/self/maps").read_text().splitlines()))
    # A program that is kept takes three maps or more.
    assert maps[-1] - maps[4] < 40


def test_an_unknown_option_is_left_out(monkeypatch):
    monkeypatch.setitem(compilation._QUICK, "xla_no_such_option", 0)
    assert compilation.jit()(lambda x: x + 1)(1) == 2
    assert "xla_no_such_option" not in compilation._options(True, False)
    assert "xla_backend_optimization_level" in compilation._options(True, False)


def test_a_program_can_be_transformed():
    cube = compilation.jit("power")(lambda x, *, power: x**power)
    assert jax.jit(jax.grad(lambda x: cube(x, power=3)))(2.0) == 12


def test_a_limit_compiles_each_program_once_and_starts_no_thread(compiled):
    threads = set(threading.enumerate())
    model = gpjax.Model([1.0] * 11, [3.0] * 11, [1.0] * 11, prior="normal")
    first = gpjax.upper_limit(model, [3] * 11)
    names = list(compiled)
    assert int(first.status) == gpjax.Status.OK
    assert len(names) == len(set(names)) > 0
    values = {float(gpjax.upper_limit(model, [3] * 11).value) for _ in range(20)}
    assert values == {float(first.value)}
    assert compiled == names
    assert set(threading.enumerate()) <= threads


def test_threads_get_the_answers_that_one_thread_gets():
    model = gpjax.Model([1, 0.5], [3, 5], [1, 1], prior="gamma")

    def limit(n):
        return float(gpjax.upper_limit(model, [n, 6]).value)

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(limit, range(12)))
    assert found == list(map(limit, range(12)))
