"""The examples in the README, the docs and the docstrings run as they stand."""

import doctest
import inspect
import os
import pkgutil
import re
import runpy
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest
from gymnasium.utils.env_checker import check_env
from helpers import ROOT, blocks
from matplotlib import pyplot

import jaxrot
from jaxrot import cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OWN_LOOP = ROOT / "docs" / "your-own-loop.md"
WIDTH = 100


def public_names(module):
    for name in module.__all__:
        value = getattr(module, name)
        yield from public_names(value) if inspect.ismodule(value) else [f"{module.__name__}.{name}"]


PUBLIC = {path: pkgutil.resolve_name(path) for path in public_names(jaxrot)}


def numbers(text):
    return [float(x) for x in re.findall(r"\d[\d.]*", text.replace(",", ""))]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def run_examples(page):
    Path("example.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    runpy.run_path("example.py", run_name="__main__")


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    "page", [p for p in PAGES[1:] if blocks(p, "python")], ids=lambda p: p.name
)
def test_examples_run(page):
    run_examples(page)


@pytest.mark.end_to_end
@pytest.mark.skipif(not shutil.which("bash"), reason="needs Bash")
def test_the_job_array_script_splits_the_seeds():
    (script,) = (x for x in blocks(ROOT / "docs" / "your-own-setup.md", "sh") if "#SBATCH" in x)
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    for job in "01":
        environment = os.environ | {"SLURM_ARRAY_TASK_ID": job, "PATH": path}
        subprocess.run(["bash", "-c", script], env=environment, check=True)
    joined = jaxrot.load(Path("results", "array").iterdir())
    assert joined.select("cbt").runs["seed"].tolist() == list(range(100))


@pytest.mark.end_to_end
def test_twenty_lines_go_from_a_new_policy_to_a_table_and_a_figure():
    script = blocks(ROOT / "docs" / "figures.md", "python")[0]
    assert len(script.splitlines()) <= 20
    exec(script, namespace := {})
    table, ax = Path("table.tex").read_text(), namespace["ax"]
    (row,) = (line for line in table.splitlines() if line.startswith("Credit"))
    assert numbers(row)[::2] == pytest.approx(ax.lines[0].get_ydata(), rel=0.05)
    assert ax.get_ylabel() == "regret / optimum"
    assert Path("figure.pdf").read_bytes().startswith(b"%PDF")


def test_the_first_loop_is_short():
    assert len(blocks(OWN_LOOP, "python")[0].splitlines()) <= 15


def test_the_gymnasium_example_passes_its_checker():
    exec(blocks(OWN_LOOP, "python")[-1], namespace := {})
    env = namespace["KeepOrLeave"](rho=0.1, horizon=3)
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    observations, _, _, truncated, infos = zip(*map(env.step, [0, 0, 1]), strict=True)
    assert ([x[0] for x in observations], truncated) == ([1, 2, 1], (False, False, True))
    assert infos[1]["regret"] - infos[0]["regret"] == pytest.approx(0.1, abs=1e-6)


@pytest.mark.end_to_end
def test_the_readme_shows_what_its_example_prints(capsys):
    run_examples(PAGES[0])
    printed, shown = capsys.readouterr().out, blocks(PAGES[0], "text")[0]
    assert re.sub(r"\d", "0", printed) == re.sub(r"\d", "0", shown)
    # On other hardware a last bit may change a few of the thousand runs.
    assert numbers(printed) == pytest.approx(numbers(shown), rel=1e-3)


@pytest.mark.end_to_end
@pytest.mark.parametrize("path", PUBLIC)
def test_docstring_examples(path):
    value, runner = PUBLIC[path], doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(value, globs={"__name__": "__main__"}):
        runner.run(test)
    assert value.__doc__
    assert runner.failures == 0
    if inspect.isfunction(value) or issubclass(value, jaxrot.Policy):
        assert runner.tries, "every public function and policy needs an example"


def test_the_reference_links_every_public_name_to_its_source():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    listed = re.findall(r"^- \[`(.*)`\]\(\.\./(.*)\)$", text, re.M)
    sources = [(path, f"{value.__module__.replace('.', '/')}.py") for path, value in PUBLIC.items()]
    assert sorted(listed) == sorted(sources)


def test_every_caret_for_a_shell_is_quoted(capsys):
    """cmd.exe drops one that is not."""
    for command in "", "paper", "sweep", "trace", "plot", "summary", "slopes":
        with pytest.raises(SystemExit, match="0"):
            cli.main([*command.split(), "--help"])
    commands = [block for page in PAGES for block in blocks(page, "sh")]
    for text in capsys.readouterr().out, *commands:
        assert "^" not in re.sub(r'"[^"]*"', "", text), text


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page, target)


def test_prose_has_one_width():
    for page in PAGES:
        prose = re.sub(r"(?ms:^```.*?^```)|(?m:^[|<].*)", "", page.read_text(encoding="utf-8"))
        assert [line for line in prose.splitlines() if len(line) > WIDTH] == [], page
