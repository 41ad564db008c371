import os
import resource
import subprocess
import sys
from dataclasses import dataclass

import jax
import pytest
from oracle import ROOT

from gpjax._command import cache
from gpjax._numerics import compilation

COMMAND = [sys.executable, "-m", "gpjax", "limit", ROOT / "examples/tau_to_mu_gamma.csv"]


@pytest.mark.end_to_end
@pytest.mark.slow
def test_the_cache_is_only_a_convenience(tmp_path):
    def run(folder):
        environment = os.environ | {"XDG_CACHE_HOME": str(folder)}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        done = subprocess.run(COMMAND, env=environment, capture_output=True, text=True, check=True)
        assert not done.stderr
        return done.stdout

    def entries():
        return {x: (x.stat().st_mtime_ns, x.stat().st_size) for x in (tmp_path / "gpjax").iterdir()}

    first, written = run(tmp_path), entries()
    assert {entry.name.startswith("program-") for entry in written} == {True, False}
    assert run(tmp_path) == first
    assert entries() == written

    for entry in written:
        entry.write_bytes(entry.read_bytes()[:20])
    assert run(tmp_path) == first
    assert entries().keys() == written.keys()
    assert all(size > 20 for _, size in entries().values())
    # Nobody can make a folder inside a file, not even root.
    assert run(next(iter(written))) == first


@dataclass(frozen=True)
class Power:
    """A static function whose text does not show what it computes."""

    exponent: int

    def __call__(self, x):
        return x**self.exponent

    def __repr__(self):
        return "Power"


def apply(x, *, function):
    traced.append(function)
    return function(x)


traced = []


def test_the_store_tells_static_functions_apart_or_declines_them(tmp_path, monkeypatch):
    def new_run(function):
        monkeypatch.setattr(compilation, "_programs", {})
        return int(compilation.jit("function")(apply)(jax.numpy.int32(2), function=function))

    token = compilation.store.set(lambda *given: cache._stored(tmp_path, *given))
    try:
        assert [new_run(Power(k)) for k in (2, 3, 2, 3)] == [4, 8, 4, 8]
        assert traced == [Power(2), Power(3)]
        assert [new_run(lambda x, k=k: x**k) for k in (2, 3)] == [4, 8]
    finally:
        compilation.store.reset(token)
    assert len(list(tmp_path.iterdir())) == 2


def test_the_entries_used_longest_ago_go_first(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    names = ["notes.txt", "program-0a", f"jit_f-{64 * '0'}-cache", "program-1b", "program-2c"]
    for age, name in enumerate(names):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (age, age))
    os.utime(tmp_path / "program-0a", (9, 1))  # read lately
    cache.trim(tmp_path)
    assert {x.name for x in tmp_path.iterdir()} == {"notes.txt", "program-0a", "program-2c"}


def test_a_folder_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.folder() == tmp_path / "gpjax"
    (tmp_path / "gpjax").chmod(0o777)
    assert cache.folder() is None


def test_a_relative_folder_does_not_count(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_CACHE_HOME", "here")
    assert cache.folder().is_relative_to(tmp_path / "home")
    assert not (tmp_path / "here").exists()


def toss(seed):
    return jax.random.bits(jax.random.key(seed), (3,), "uint32")


def test_the_store_tells_jaxs_settings_apart(tmp_path, monkeypatch):
    token = compilation.store.set(lambda *given: cache._stored(tmp_path, *given))
    try:
        for partitionable in (False, True, False):
            monkeypatch.setattr(compilation, "_programs", {})
            with jax.threefry_partitionable(partitionable):
                seed = jax.numpy.int32(1)
                assert compilation.jit()(toss)(seed).tolist() == toss(seed).tolist()
    finally:
        compilation.store.reset(token)
    assert len(list(tmp_path.iterdir())) == 2


def test_a_failed_write_leaves_nothing(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        program = cache._exported(tmp_path / "program-0a", lambda x: x + 1, [jax.numpy.int32(1)])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (program.call(jax.numpy.int32(1)), list(tmp_path.iterdir())) == (2, [])


def test_what_an_interrupted_write_left_is_removed(tmp_path):
    left = {".gpjax-12ab": "half", "tmpx_3k9a0q": "half", f"jit_f-{64 * '0'}-cache": ""}
    for name, text in (left | {"program-0a": "whole", "notes.txt": ""}).items():
        (tmp_path / name).write_text(text)
    cache.trim(tmp_path)
    assert {x.name for x in tmp_path.iterdir()} == {"program-0a", "notes.txt"}
