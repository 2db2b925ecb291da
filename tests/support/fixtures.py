"""Fixtures that all tests may use."""

import pytest

from tests.support.needs import program
from tests.support.servers import Daemon, Mosquitto


@pytest.fixture
def write(tmp_path):
    """Makes a file of text or bytes, and returns its path."""

    def make(name, content):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return make


@pytest.fixture
def own():
    """Takes a process, and stops it after the test."""
    processes = []
    yield lambda process: processes.append(process) or process
    for process in reversed(processes):
        process.stop()


@pytest.fixture
def mosquitto(tmp_path, own):
    return own(Mosquitto(program("mosquitto"), tmp_path)).start()


@pytest.fixture(params=["embedded", "mosquitto"])
def daemon_on_each_broker(request, tmp_path, own):
    """Starts a daemon on some tracks. The test runs once for each broker."""
    broker = request.getfixturevalue("mosquitto") if request.param == "mosquitto" else None
    return lambda tracks, **options: own(Daemon(tmp_path, tracks, broker, **options)).start()


@pytest.fixture
def daemon(tmp_path, own):
    """Starts a daemon on some tracks, with its embedded broker."""
    return lambda tracks, **options: own(Daemon(tmp_path, tracks, **options)).start()
