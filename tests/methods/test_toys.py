import jax
import numpy as np
import pytest
from oracle import CASES, ROOT, close, slow
from processes import in_two_processes, python

import gpjax
from gpjax._methods import counting
from gpjax._methods.independent.draws import CountToys
from gpjax._numerics.random import random_bits

FIVE = CASES["five channels"]
MODEL, OBSERVED = gpjax.Model(**FIVE["model"]), FIVE["observed"]


@pytest.mark.slow
def test_pulls_of_the_limit():
    limits = [
        gpjax.upper_limit(MODEL, OBSERVED, cl=0.9, method=gpjax.Toys(20_000, seed))
        for seed in range(200)
    ]
    pulls = [(float(x.value) - FIVE["limit"][0]) / float(x.error) for x in limits]
    assert 0.8 < np.std(pulls) < 1.25
    assert abs(np.mean(pulls)) < 0.3


@pytest.mark.parametrize("name", [slow("five channels"), "one channel"])
def test_the_band_agrees_with_the_exact_one(name):
    case = CASES[name]
    model, true = gpjax.Model(**case["model"]), np.array(case["expected"])[:, 0]
    for seed in range(6):
        band = gpjax.expected_limit(model, cl=case["cl"], method=gpjax.Toys(100_000, seed))
        assert np.all(np.abs(np.asarray(band.value) - true) < 4 * np.asarray(band.error))
        assert np.all(np.asarray(band.error) < 0.1 * true)


def test_significance_counts_ties():
    case = CASES["equal channels tie"]
    result = gpjax.significance(
        gpjax.Model(**case["model"]), case["observed"], case["s"], method=gpjax.Toys(100_000, 1)
    )
    close(result.error, (case["p0"] * (1 - case["p0"]) / 100_000) ** 0.5, 0.01)
    close(result.p, case["p0"], 0, 4.5 * float(result.error))


def test_toys_are_the_samples_counted():
    """So the same random numbers serve every s, and the guide tables draw what bisection does."""
    n, s = 40_001, [60.0, 103.0]
    result = gpjax.cls(MODEL, OBSERVED, s, method=gpjax.Toys(n, jax.random.key(4)))
    for i, at in enumerate(s):
        seen = float(gpjax.neg2logq(MODEL, OBSERVED, at))
        for true, tail in ((0, result.clb), (at, result.clsb)):
            values = np.asarray(gpjax.neg2logq(MODEL, gpjax.sample(MODEL, true, 4, n), at))
            assert np.sum(values >= seen - 1e-10) == round(n * np.asarray(tail)[i])


def test_random_bits_are_splitmix64(x64):
    state, true = 1234567, []
    for _ in range(3):
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        true.append(z ^ z >> 31)
    assert random_bits(np.uint64(1234567), jax.numpy.arange(3)).tolist() == true


def test_counters_reach_past_ten_billion(x64):
    coin = CountToys(
        np.full((1, 2, 4), [0.5, 1, 1, 1]), np.array([[-1.0, 1, 1, 1, 1]]), None, False
    )
    counts = [
        counting._total(
            counting._count,
            coin,
            np.zeros((1, 1)),
            counting.Stream(np.uint64(1), i, i + 10**6, None, None, False),
        ).background.item()
        for i in (10**10, 10**10 - 2**32)
    ]
    assert counts[0] != counts[1]
    close(counts, [5e5, 5e5], 0, 2500)


def test_no_toy_in_the_signal_tail_is_zero_with_an_error():
    result = gpjax.cls(MODEL, OBSERVED, 2000, method=gpjax.Toys(1000, 0))
    assert float(result.value) == 0
    close(result.error, 1 / (1000 * float(result.clb)), 1e-12)


def test_too_few_toys_for_the_level():
    with pytest.warns(RuntimeWarning, match="TOO_FEW_TOYS"):
        gpjax.upper_limit(MODEL, OBSERVED, cl=0.9999, method=gpjax.Toys(1000, 0))


def test_a_progress_bar_changes_nothing_else(capsys):
    quiet, shown = (
        gpjax.upper_limit(MODEL, OBSERVED, method=gpjax.Toys(30_000, 0, progress=x))
        for x in (False, True)
    )
    close(shown.value, quiet.value, 1e-9)
    printed = capsys.readouterr()
    assert "100% of 30,000" in printed.err
    assert not printed.out


def test_any_number_of_devices_gives_the_same_counts():
    script = """
import jax, numpy as np, gpjax
model = gpjax.Model([1, 0.5], [3, 5], [1, 1])
for shape in [None, (1,), (2,), (2, 2)]:
    devices = shape and np.array(jax.devices()[: np.prod(shape)]).reshape(shape)
    mesh = shape and jax.sharding.Mesh(devices, ("a", "b")[: len(shape)])
    result = gpjax.cls(model, [3, 6], 4.0, method=gpjax.Toys(300_001, 5, mesh=mesh))
    print(round(300_001 * float(result.clsb)), round(300_001 * float(result.clb)))
mesh = jax.make_mesh((4,), ("toys",))
toys = gpjax.Toys(300_001, 5, mesh=mesh)
result = jax.jit(jax.vmap(lambda s: gpjax.cls(model, [3, 6], s, method=toys)))(np.array([4.0]))
print(*(round(300_001 * np.asarray(x)[0]) for x in (result.clsb, result.clb)))
"""
    lines = python("-c", script, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu").splitlines()
    assert len(lines) == 5
    assert len(set(lines)) == 1


@pytest.mark.slow
def test_two_processes_give_the_same_limit():
    printed = in_two_processes(ROOT / "examples/several_hosts.py", "--toys", "200000")
    case = CASES["tau to mu gamma"]
    alone = gpjax.upper_limit(
        gpjax.Model(**case["model"]), case["observed"], cl=0.9, method=gpjax.Toys(200_000, 0)
    )
    close(float(printed.split("2 devices: ")[1].split()[0]), alone.value, 1e-12)
