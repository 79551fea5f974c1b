"""Sweep with the jaxrot of another commit, in a process of its own."""

import contextlib
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

LAST = "6bd5771"  # release 0.2.0
_ROOT = Path(__file__).resolve().parents[2]
_SERVER = """
import json, sys, jaxrot
for line in sys.stdin:
    name, options = json.loads(line)
    results = jaxrot.sweep(getattr(jaxrot, name)(), progress=False, **options)
    print(json.dumps(results.runs["regret"].tolist()), flush=True)
"""


def _unpack(commit, folder):
    archive = Path(folder, "source.zip")
    command = "git", "archive", "--output", archive, commit, "jaxrot"
    if subprocess.run(command, cwd=_ROOT).returncode:
        sys.exit(f"To race commit {commit}, run this in a clone that has jaxrot's history")
    shutil.unpack_archive(archive, folder)


@contextlib.contextmanager
def sweeper(commit=None):
    """Yield a function that sweeps with this commit's code, or else with the working tree's."""
    with contextlib.ExitStack() as stack:
        folder = _ROOT
        if commit:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            _unpack(commit, folder)
        # Under -c, Python imports from its working directory first.
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = sys.executable, "-c", _SERVER
        server = stack.enter_context(subprocess.Popen(command, cwd=folder, **pipes))

        def sweep(name, rhos, horizon, seeds):
            options = {"rho": rhos, "horizon": horizon, "seeds": seeds}
            print(json.dumps([name, options]), file=server.stdin, flush=True)
            return np.reshape(json.loads(server.stdout.readline()), (len(rhos), seeds))

        yield sweep
