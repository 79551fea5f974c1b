import shlex
import shutil

import jax
import pytest
from helpers import DATA, assert_same_runs, rows

import jaxrot
from jaxrot import cli
from jaxrot.sweeps import dispatch


def run(line):
    return cli.main(shlex.split(line))


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("option", ["", pytest.param("--released", marks=pytest.mark.slow)])
def test_paper_writes_everything_and_resumes(option, tmp_path, capsys, monkeypatch):
    line = f"paper --horizon 5 --seeds 2 --key 4 --out out {option}"
    assert run(line) == 0
    printed = capsys.readouterr()
    assert "AUCB-TP" in printed.out
    assert "100%" in printed.err
    runs = rows(tmp_path / "out" / "runs.csv")
    assert {int(row["horizon"]) for row in runs} == {1, 2, 3, 4, 5}
    assert len(runs) == 3 * 2 * (1 + 3 * 3 + 9)
    assert ("stale_index" in runs[-1]["policy"]) == bool(option)
    assert (tmp_path / "out" / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "out" / "figure.pdf").read_bytes().startswith(b"%PDF")

    monkeypatch.delattr(dispatch, "run_tiles")
    assert run(f"{line} --quiet") == 0
    assert capsys.readouterr() == ("", "")


def test_sweep_is_the_librarys():
    policy = "--policy 'UCB-TP(confidence=2)' --rho 1/T 0.5 --horizon 10^2 --key 5"
    parts = "--rotting 'abrupt(steps=[2, 30])' --reservoir 'empirical(means=[0.2, 0.9])'"
    assert run(f"sweep {policy} {parts} --noise bernoulli --out out") == 0
    env = jaxrot.Env(
        0,
        jaxrot.rotting.Abrupt([2, 30]),
        jaxrot.reservoirs.Empirical([0.2, 0.9]),
        jaxrot.noise.Bernoulli(),
    )
    expected = jaxrot.sweep(
        jaxrot.UCBTP(confidence=2), rho=[0.01, 0.5], horizon=100, env=env, key=jax.random.key(5)
    )
    assert_same_runs(jaxrot.load("out"), expected)


def test_plot_and_summary_simulate_nothing(tmp_path, monkeypatch, capsys):
    shutil.copytree(DATA / "format-1", "old")
    monkeypatch.delattr(dispatch, "run_tiles")
    assert run("summary old --policy ssucb --rho 1/T") == 0
    assert capsys.readouterr().out.splitlines()[1].split()[:4] == ["ssucb", "1,000", "0.001", "4"]
    assert run("plot old") == run("plot old --kind time --log --out time.pdf") == 0
    assert (tmp_path / "old" / "plot.png").stat().st_size > 0
    assert (tmp_path / "time.pdf").stat().st_size > 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: command"),
        ("paper --seeds 0", "seeds must be a whole number"),
        ("paper --horizon 2.5", "horizon must be a whole number"),
        ("paper --horizon 3e9", "2,000,000,000"),
        ("paper --key -1", "key must be"),
        ("paper --fast", "unrecognized"),
        ("sweep --policy ucb_tp --rho -1e-3 --horizon 5", "at most 1, got -0.001"),
        ("sweep --policy ucb_tp --rho nan --horizon 5", "rho must be"),
        ("sweep --policy ucb_tp --rho 0,001 --horizon 5", "comma"),
        ("sweep --policy ucb --rho 0 --horizon 5", "did you mean"),
        ("sweep --policy ucb_tp --rho 0 --horizon 5 --rotting abrupt", "abrupt(steps=...)"),
        ("sweep --policy ucb_tp --rho 0 1 --horizon 5 --seeds 1e8", "200,000,000 runs"),
        ("sweep --policy optimal_stopping --rho 0 --horizon 5", "at least 1e-06"),
        ("summary nowhere", "not a results directory"),
    ],
)
def test_bad_input_is_one_line_and_status_2(line, message, capsys, tmp_path):
    assert run(line) == 2
    (printed,) = capsys.readouterr().err.splitlines()
    assert message in printed
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("default:Regret is NaN")
def test_nan_regret_fails_the_command(capsys):
    assert run("sweep -q --policy 'helpers:Stay(fill=0)' --rho 0 --horizon 5") == 1
    assert "NaN for policy 'stay(fill=0)'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "text"), [("--version", jaxrot.__version__), ("sweep --help", "examples:")]
)
def test_version_and_help(line, text, capsys):
    with pytest.raises(SystemExit, match="0"):
        run(line)
    assert text in capsys.readouterr().out
