import json
import shlex
import shutil
from pathlib import Path

import jax
import pytest
from helpers import DATA, ROOT, Stay, assert_same_runs, blocks, pretend, rows
from matplotlib.figure import Figure

import jaxrot
from jaxrot import cli
from jaxrot.results.storage.files import WriteError
from jaxrot.sweeps.cluster import ClusterError
from jaxrot.sweeps.workers import Workers

ONE_RUN = "--policy optimal_stopping --rho 0.1 --horizon 5"


def run(line):
    return cli.main(shlex.split(line))


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.end_to_end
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

    monkeypatch.delattr("jaxrot.sweeps.workers.Workers.run")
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


@pytest.mark.end_to_end
def test_the_manual_goes_from_the_shipped_headlines_to_a_plot_with_the_optimum(monkeypatch):
    shutil.copytree(ROOT / "experiments" / "data", "experiments/data")
    (line,) = blocks(ROOT / "docs" / "your-own-arms.md", "sh")
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    for command in line.split(" && "):
        assert run(command.removeprefix("jaxrot ")) == 0
    for_clicks, *_, lowest, fresh = (dict(line.get_xydata()) for line in figures[0].axes[0].lines)
    arms = jaxrot.reservoirs.Empirical.read("experiments/data/synthetic-headlines.csv", "rate")
    rate = jaxrot.theory.optimal_rate(1e-5, reservoir=arms, noise=jaxrot.noise.Bernoulli())
    assert lowest[1e-5] == pytest.approx(rate)
    assert rate < for_clicks[1e-5] < 1.13 * rate
    assert fresh[1e-5] == pytest.approx(arms.best() - arms.means.mean())


def test_optimal_stopping_is_told_the_environment():
    parts = "--reservoir 'empirical(means=[0.2, 0.9])' --noise 'gaussian(scale=0.5)'"
    assert run(f"sweep {ONE_RUN} {parts} --out out") == 0
    told = {
        "reservoir": jaxrot.reservoirs.Empirical([0.2, 0.9]),
        "noise": jaxrot.noise.Gaussian(0.5),
    }
    expected = jaxrot.sweep(jaxrot.OptimalStopping(**told), env=jaxrot.Env(0.1, **told), horizon=5)
    assert_same_runs(jaxrot.load("out"), expected)


@pytest.mark.end_to_end
@pytest.mark.filterwarnings("default:only the last")
def test_several_parts_give_every_combination_and_a_repeated_option_adds_to_them():
    one_run = "sweep -q --policy helpers:Restless --rho 0.01 --horizon 200 --seeds 4"
    parts = "--rotting constant harmonic --noise gaussian 'gaussian(scale=2)'"
    assert run(f"{one_run} {parts} --out out") == 0
    labels = ["default", "gaussian(scale=2)", "harmonic", "harmonic, gaussian(scale=2)"]
    assert [row["env"] for row in rows("out/summary.csv")] == labels
    assert run(f"{one_run} --noise bernoulli --noise gaussian --out both") == 0
    assert [row["env"] for row in rows("both/summary.csv")] == ["bernoulli", "default"]


def test_environments_from_files_are_labelled_by_their_files():
    for name, means in ("a.csv", "0.2\n0.9"), ("b c.csv", "0.3\n0.4"):
        Path(name).write_text(means)
    files = "--reservoir 'Empirical(file=a.csv)' 'empirical(file=b c.csv)'"
    assert run(f"sweep {ONE_RUN} {files} --noise 'gaussian(scale=0.5)' --out out") == 0
    assert [(row["env"], row["policy"]) for row in rows("out/summary.csv")] == [
        (f"empirical(file={name}), gaussian(scale=0.5)", "optimal_stopping")
        for name in ("a.csv", "b c.csv")
    ]


@pytest.mark.end_to_end
def test_trace_draws_the_librarys_runs(monkeypatch):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda *x, **y: (figures.append(x[0]), save(*x, **y)))
    assert run("trace --policy cbt always_fresh --rho 1/T --horizon 50 --key 3 --out run.pdf") == 0
    assert Path("run.pdf").read_bytes().startswith(b"%PDF")
    for ax, policy in zip(figures[0].axes, [jaxrot.CBT(), jaxrot.AlwaysFresh()], strict=True):
        steps = jaxrot.trace(jax.random.key(3), policy, jaxrot.Env(0.02), 50)
        assert ax.get_title("left").startswith(policy.name)
        assert [y for y in ax.lines[0].get_ydata() if y == y] == steps.mean.tolist()


def test_trace_with_a_seed_draws_the_sweeps_run(monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    assert run("trace --policy cbt --rho 0.02 --horizon 50 --key 3 --seed 7") == 0
    regret = sum(1 - y for y in figures[0].axes[0].lines[0].get_ydata() if y == y)
    swept = jaxrot.sweep(jaxrot.CBT(), rho=0.02, horizon=50, key=jax.random.key(3))
    assert regret == pytest.approx(swept.runs["regret"][7])


def test_plot_and_summary_simulate_nothing(tmp_path, monkeypatch, capsys):
    shutil.copytree(DATA / "format-1", "old")
    monkeypatch.delattr("jaxrot.sweeps.workers.Workers.run")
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
        ("trace --policy cbt --rho 0 --horizon 5 --seed -1", "seed must be a whole number"),
        (f"sweep {ONE_RUN} --reservoir 'empirical(file=no.csv)'", "cannot read no.csv: No such"),
        (f"sweep {ONE_RUN} --reservoir 'empirical(column=a)'", "empirical(file=..., column=...)"),
        (f"sweep {ONE_RUN} --noise bounded", "needs gaussian or bernoulli noise, got bounded"),
        (f"trace {ONE_RUN} --rotting random", "needs constant rotting, got random"),
        ("trace --policy cbt --rho 0 --horizon 1e9", "100,000,000"),
        ("sweep --policy cbt --rho 0 --horizon 5 --seeds 50-99", "write 50:100"),
        ("sweep --policy 'ssucb(arms=T^2/3)' --rho 0 --horizon 5", "is ambiguous"),
        ("sweep --policy 'ssucb(arms=2.5)' --rho 0 --horizon 5", "arms must be a whole number"),
        ("sweep --policy 'cbt(beta=b)' --rho 0 --horizon 5", "a rule in T, rho, noise.scale, got"),
        ("sweep --policy 'cbt(beta=rho)' --rho 0 --horizon 5", "'cbt(beta=rho)', at horizon 5"),
        ("summary nowhere", "not a results directory"),
        (f"sweep {ONE_RUN} --seeds 2 --seeds 3", "--seeds: takes no list, and is given twice"),
        (f"sweep {ONE_RUN} --out a --out b", "--out: takes no list"),
        (f"trace {ONE_RUN} --noise gaussian --noise bernoulli", "--noise: takes no list"),
        ("plot nowhere --log --log", "--log: takes no list"),
        (f"sweep {ONE_RUN} --rotting 'abrupt(steps=[100 200 300])'", "one number or several"),
        (f"sweep {ONE_RUN} --rotting 'abrupt(steps=[100 200, 300])'", "one number or several"),
        (f"sweep {ONE_RUN} --rotting 'abrupt(steps=(100,200))'", "one number or several"),
        (f"sweep {ONE_RUN} --rotting 'abrupt(steps=100,200)'", "one number or several"),
        ("sweep --policy cbt --rho 0 --horizon (100,200)", "is not one number"),
        ("sweep --policy cbt --rho 0 --horizon '[100 200]'", "is not one number"),
        ("sweep --policy ss_greedy(arms=T^T) --rho 0 --horizon 1e3", "no finite value at T = 1000"),
        ("sweep --policy cbt(beta=1e999) --rho 0 --horizon 5", "has no finite value"),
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


@pytest.mark.parametrize("number", ["Infinity", "1e999", "1" + "0" * 400])
@pytest.mark.parametrize("field", ["horizon", "rho", "seeds"])
def test_a_manifest_with_a_number_past_all_floats_is_damaged(field, number, capsys):
    manifest = Path(shutil.copytree(DATA / "format-4", "out"), "manifest.json")
    content = json.loads(manifest.read_bytes())
    content["grid"][0][field] = [[0, "HERE"]] if field == "seeds" else "HERE"
    manifest.write_text(json.dumps(content).replace('"HERE"', number))
    assert run("summary out") == 2
    (printed,) = capsys.readouterr().err.splitlines()
    assert "is damaged" in printed


def test_a_star_that_the_shell_passes_on_is_expanded(capsys):
    for job in range(2):
        pretend(Stay(), rho=0, horizon=5, seeds=range(3 * job, 3 * job + 3), out=f"a[1]/job{job}")
    Path("a[1]/job0.log").touch()
    assert run("summary a[1]/job0 a[1]/job1") == 0
    listed = capsys.readouterr().out
    assert run("summary a[1]/job*") == 0
    assert capsys.readouterr().out == listed
    assert run("plot a[1]/*1 --kind spread") == 0
    assert Path("a[1]/job1/plot.png").exists()
    assert run("summary a[1]/run*") == 2


@pytest.mark.parametrize(
    ("error", "status"),
    [(KeyboardInterrupt(), 130), (WriteError("full"), 1), (ClusterError("x"), 1)],
)
def test_a_stopped_sweep_says_only_what_is_saved(error, status, tmp_path, monkeypatch, capsys):
    def stop(*args):
        raise error

    def said(*more):
        with monkeypatch.context() as patch:
            patch.setattr(Workers, "play", stop)
            assert cli.main([*words, *more]) == status
        return capsys.readouterr().err

    words = ["sweep", "-q", "--policy=always_fresh", "--rho=0", "--horizon=100"]
    out = f"--out={tmp_path / 'out'}"
    assert "Nothing was saved: a sweep with --out" in said()
    assert said(out).endswith(". No tile was saved yet\n")
    assert cli.main([*words, out]) == 0
    assert f"Finished tiles are in {tmp_path / 'out'}: run the same" in said(out, "--seeds=20")
