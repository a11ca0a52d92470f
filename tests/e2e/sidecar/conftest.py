import pytest

from redis_server import Redis
from sidecar.rig import Application, Mock


@pytest.fixture
def app(single):
    return Application(single)


@pytest.fixture
def redis(sandbox):
    return Redis(sandbox).start()


@pytest.fixture(params=["log", "redis"])
def store(request):
    """The environment that chooses each store."""
    return request.getfixturevalue("redis").env if request.param == "redis" else {}


@pytest.fixture
def mock():
    server = Mock()
    yield server
    server.close()


@pytest.fixture
def host(app, mock):
    """The sidecar of `mock`, which hosts the type T and the service s."""
    return app.run("-actors", "T", "-service", "s", port=mock.port)
