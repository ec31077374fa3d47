import pytest

from support import run

from .harness import HERE, Server


@pytest.fixture(scope="session")
def kernel(tmp_path_factory):
    built = tmp_path_factory.mktemp("echo") / "echo"
    run("gcc", "-c", "-o", built, HERE / "echo.S")
    run("objcopy", "-O", "binary", "-j", ".text", built)
    return built.read_bytes()


@pytest.fixture
def server(tmp_path):
    # A socket's path could not be this long, and an option list would part at the comma.
    with Server(tmp_path / ("it's a long, long name " * 5)) as server:
        yield server


@pytest.fixture
def vm(server, kernel):
    return server.register(kernel)


@pytest.fixture
def session(server, vm):
    session = server.start(vm)
    session("console/wait", text=">")
    return session


@pytest.fixture
def scenario(server, session):
    """Its record counts twice, and prints the count."""
    scenario = server("POST scenarios", name="counting")["id"]
    task = session.arm()
    session.type("[")
    session.type("a+b+?]", "]")
    session("commit", scenario_id=scenario, record=server.finished(task)["record_name"])
    session("stop")
    return f"scenarios/{scenario}"
