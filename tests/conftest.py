import os

import jax
import pytest

from gpjax._command import interpreter
from gpjax._driver import runner


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    """Keep the tests out of the user's cache folder."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def interpreted():
    """Run eager calls as the command does, for tests of many shapes: each would take seconds to
    compile. test_command.py shows that the two ways agree."""
    token = runner.set(interpreter.run)
    yield
    runner.reset(token)
