import pytest

from sidecar.rig import Application, Mock


@pytest.fixture
def app(single):
    return Application(single)


@pytest.fixture(params=["log"])
def store(request):
    """The environment that chooses each store."""
    if request.param == "log":
        return {}
    return {"REDIS_HOST": "127.0.0.1", "REDIS_PORT": str(request.getfixturevalue("redis").port)}


@pytest.fixture
def mock():
    server = Mock()
    yield server
    server.close()


@pytest.fixture
def host(app, mock):
    """The sidecar of `mock`, which hosts the type T and the service s."""
    return app.run("-actors", "T", "-service", "s", port=mock.port)
