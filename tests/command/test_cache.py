import os
import subprocess
import sys

from oracle import ROOT

from gpjax._command import cache

COMMAND = [sys.executable, "-m", "gpjax", "limit", ROOT / "examples/tau_to_mu_gamma.csv"]


def test_the_cache_is_only_a_convenience(tmp_path):
    def run(folder):
        environment = os.environ | {"XDG_CACHE_HOME": str(folder)}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        done = subprocess.run(COMMAND, env=environment, capture_output=True, text=True, check=True)
        assert not done.stderr
        return done.stdout

    def entries():
        return {x: (x.stat().st_mtime_ns, x.stat().st_size) for x in (tmp_path / "gpjax").iterdir()}

    def programs(found):
        return {x.name if x.name.startswith("program-") else x.name.split("-")[0] for x in found}

    first, written = run(tmp_path), entries()
    assert {entry.name.startswith("program-") for entry in written} == {True, False}
    assert run(tmp_path) == first
    assert entries().items() >= written.items()

    for entry in written:
        entry.write_bytes(entry.read_bytes()[:20])
    assert run(tmp_path) == first
    # Whether a program is compiled a second time, fully, depends on how busy the machine is.
    assert programs(entries()) == programs(written)
    assert all(size > 20 for _, size in entries().values())
    # Nobody can make a folder inside a file, not even root.
    assert run(next(iter(written))) == first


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
