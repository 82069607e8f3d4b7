import subprocess

import pytest

from streamhawk import Monitor
from tests.processes import Broker, Watch
from tests.support import need


@pytest.fixture
def watch():
    started = []

    def start(*arguments, ready=True, **popen):
        started.append(service := Watch(arguments, **popen))
        if ready:
            service.logged("^ready")
        return service

    yield start
    for service in started:
        service.kill()


@pytest.fixture
def mosquitto(tmp_path_factory):
    started = []

    def start(settings=None):
        started.append(Broker(tmp_path_factory.mktemp("broker"), settings))
        return started[-1]

    yield start
    for broker in started:
        broker.stop()


@pytest.fixture(scope="session")
def identity(tmp_path_factory):
    """A self-signed certificate for 127.0.0.1, and its key."""
    certificate, key = (tmp_path_factory.mktemp("tls") / name for name in ("certificate.pem", "key.pem"))
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    command = [need("openssl", "openssl"), *request.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    return certificate, key


@pytest.fixture
def marks_heard(monkeypatch):
    """A dictionary that fills with the mark of each time that a monitor is given in a chunk."""
    heard, update_many = {}, Monitor.update_many

    def listen(monitor, times, channels, marks):
        heard.update(zip(times.tolist(), marks.tolist(), strict=True))
        return update_many(monitor, times, channels)

    monkeypatch.setattr(Monitor, "update_many", listen)
    return heard
