import collections
import gc
import importlib.util
import os

import jax
import pytest
from helpers import runs_of

from jaxrot import sweeps
from jaxrot.backend import forms, machine
from jaxrot.sweeps.devices import Hardware, available_in_words
from jaxrot.sweeps.workers import Workers

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_traceback_in_locations_limit", 0)  # only XLA's dumps show these
gc.set_threshold(100_000)  # JAX's caches keep most objects alive, so frequent searches are wasted

# The reference tests need no `dev` extra, so that a machine with an accelerator can run them as is.
if importlib.util.find_spec("hypothesis"):
    from hypothesis import settings

    settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
    settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--accelerator", action="store_true", help="test on the GPU or TPU")


@pytest.hookimpl(wrapper=True)  # so that it comes before pytest-xdist's
def pytest_cmdline_main(config):
    if config.option.accelerator:
        config.option.numprocesses = 0  # each process would claim the device
    return (yield)


def pytest_configure(config):
    if not config.option.accelerator:
        os.environ["JAX_PLATFORMS"] = "cpu"  # the tests pin a CPU's numbers, in child processes too
        jax.config.update("jax_platforms", "cpu")
    elif forms.accelerated_on(jax.default_backend()):
        config.addinivalue_line("filterwarnings", "ignore:The widest batch of this sweep")
    else:
        raise pytest.UsageError(f"there is no accelerator to test: {available_in_words()}")


@pytest.fixture(scope="session", autouse=True)
def compile_each_program_once(request, tmp_path_factory):
    """Many tests' classes come to the same program. The cache lasts for one run of the tests."""
    if any(item.get_closest_marker("compilers") for item in request.session.items):
        return  # without its hardware, a program cannot be read back
    own = tmp_path_factory.getbasetemp()
    of_all_workers = own.parent if hasattr(request.config, "workerinput") else own
    jax.config.update("jax_compilation_cache_dir", str(of_all_workers / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture
def accelerator_form(monkeypatch):
    """The CPU runs the program that an accelerator would."""
    monkeypatch.setenv("JAXROT_FORM", "accelerator")


@pytest.fixture
def compilations():
    """The names of the functions that XLA compiles during a test."""
    names = []

    def listen(event, duration, fun_name="", **details):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.clear_event_listeners()


@pytest.fixture
def replayed(monkeypatch):
    """The saved runs that a test's sweeps play again, as a check."""
    runs, run = [], Workers.run

    def noting(workers, tiles, receive, executor, title=""):
        runs.extend(run for tile in tiles for run in runs_of(tile) if title)
        run(workers, tiles, receive, executor, title)

    monkeypatch.setattr(Workers, "run", noting)
    return runs


class Planned(Exception):
    """Stops a sweep once its tiles are made."""


@pytest.fixture(scope="session")
def planned():
    """Calls a function that sweeps, on made-up hardware, and returns the tiles it would run."""

    def tiles_of(function, *args, on="gpu", devices=1, cores=2, memory=40e9, **options):
        def stop(workers, tiles, *_):
            raise Planned(tiles)

        with pytest.MonkeyPatch.context() as patch, pytest.raises(Planned) as stopped:  # noqa: PT012
            patch.setattr(sweeps.devices, "describe", lambda _: Hardware(on, devices, memory))
            patch.setattr(machine, "cores", lambda: cores)
            patch.setattr(Workers, "run", stop)
            function(*args, **options)
        return stopped.value.args[0]

    return tiles_of


@pytest.fixture
def notebook(tmp_path):
    """Runs a cell in a real kernel, and returns its streams and its result, by name and type."""
    from jupyter_client.manager import run_kernel

    def execute(code):
        outputs = collections.defaultdict(str)

        def collect(message):
            content = message["content"]
            outputs.update(content.get("data", {}))
            outputs[content.get("name")] += content.get("text", "")

        reply = kernel.execute_interactive(code, timeout=300, output_hook=collect)["content"]
        assert reply["status"] == "ok", reply
        return outputs

    environment = os.environ | {"IPYTHONDIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    with run_kernel(cwd=tmp_path, env=environment, startup_timeout=120) as kernel:
        yield execute
