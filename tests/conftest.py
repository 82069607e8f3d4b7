import pytest

from tests.processes import Broker, Watch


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
