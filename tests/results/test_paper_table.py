"""`Results.table`, and the columns that compare results with the optimum and with each other."""

import html
import re
import shutil
import subprocess

import numpy as np
import pytest
from helpers import DATA, Restless, Stay, differing, pretend
from scipy import stats

import jaxrot
from jaxrot import Env, cli, theory
from jaxrot.noise import Bernoulli, Gaussian
from jaxrot.reservoirs import Empirical
from jaxrot.rotting import Random

AWKWARD = [
    "a_b & 50%",
    "[1] #2 {x} $y$",
    r"*\n* ~ ^ |",
    "<b>&amp;`c`",
    "_x_ -- β = ½, ϱ = 10⁻³, λΔ",
]


def with_regrets(regrets, **options):
    """Results whose policies have these regrets, by label and seed, in each of their cells."""
    seeds = len(next(iter(regrets.values())))
    results = pretend(differing(regrets), **{"rho": 0.1, "horizon": 1, "seeds": seeds} | options)
    for cell, runs in results._cells.items():
        results._cells[cell] = runs._replace(curve=np.array(regrets[cell.policy], float)[:, None])
    return results


def cells_of(markdown):
    titles, _, *rows = (re.split(r"(?<!\\)\|", line)[1:-1] for line in markdown.splitlines())
    return [[cell.strip() for cell in row] for row in (titles, *rows)]


def bold_in(markdown, column=-1):
    return [row[column].startswith("**") for row in cells_of(markdown)[1:]]


def as_good_by_scipy(regrets, alpha):
    """From Holm's adjusted p-values."""
    best = regrets.mean(axis=1).argmin()
    others = np.delete(np.arange(len(regrets)), best)
    p = np.array([stats.ttest_rel(regrets[other], regrets[best]).pvalue for other in others])
    order = np.argsort(p)
    adjusted = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.isin(np.arange(len(regrets)), [best, *others[order][adjusted > alpha]]), p


@pytest.mark.parametrize("level", [0.95, 0.8])
def test_bold_agrees_with_scipys_paired_tests(level):
    generator, corrections_matter = np.random.default_rng(0), np.zeros(2, bool)
    for _ in range(30):
        shared = 10 * generator.normal(size=12)  # which only a paired test sees through
        regrets = shared + generator.normal(np.linspace(0, 1.6, 6)[:, None], size=(6, 12))
        results = with_regrets(dict(zip("abcdef", regrets, strict=True)))
        expected, p = as_good_by_scipy(regrets, 1 - level)
        assert bold_in(results.table(level=level)) == expected.tolist()
        highest = results.table(level=level, higher_is_better=True)
        assert bold_in(highest) == as_good_by_scipy(-regrets, 1 - level)[0].tolist()
        uncorrected, bonferroni = (1 + sum(p * factor > 1 - level) for factor in (1, 5))
        corrections_matter |= [uncorrected != expected.sum(), bonferroni != expected.sum()]
    assert corrections_matter.all()


def test_compare_has_scipys_p():
    a, b = np.random.default_rng(1).normal(size=(2, 9))
    results = with_regrets({"a": a, "b": b, "same": a, "apart": np.ones(9), "zero": np.zeros(9)})
    assert results.compare("a", "b")["p"] == pytest.approx([stats.ttest_rel(a, b).pvalue])
    assert np.isnan(results.compare("a", "same")["p"])
    assert results.compare("apart", "zero")["p"] == 0
    assert bold_in(results.select(["a", "same"]).table()) == [True, True]


@pytest.mark.parametrize(
    ("mean", "margin", "text"),
    [
        (0.248873, 0.00052, "0.2489 ± 0.0005"),
        (0.248873, 0.00124, "0.2489 ± 0.0012"),
        (33136.4, 114.3, "33,140 ± 110"),
        (-0.004, 0.7, "0.0 ± 0.7"),
        (-5.26, 0.44, "-5.3 ± 0.4"),
        (0.5, 0, "0.5000 ± 0.0000"),
        (0.5, 1e-12, "0.5000000 ± 0.0000000"),
    ],
)
def test_an_entry_has_the_digits_that_its_interval_supports(mean, margin, text):
    spread = margin / stats.t.ppf(0.975, 1)
    results = with_regrets({"a": [mean - spread, mean + spread]})
    assert cells_of(results.table()) == [["policy", "rho = 0.1"], ["a", f"**{text}**"]]


def test_one_seed_has_no_interval_and_nan_is_never_best():
    with pytest.warns(UserWarning, match="NaN"):
        results = jaxrot.join([with_regrets({"a": [np.nan], "b": [12.3456]})])
    assert cells_of(results.table())[1:] == [["a", "NaN"], ["b", "**12.35**"]]


def test_only_rows_on_the_same_bandits_are_compared():
    results = with_regrets({"a": [1, 2, 3], "b": [11, 12.1, 13]}, horizon=[1, 10])
    assert [row[:2] for row in cells_of(results.table())] == [
        ["policy", "T"],
        *([policy, horizon] for horizon in ("1", "10") for policy in "ab"),
    ]
    assert bold_in(results.table()) == [True, False, True, False]
    assert results.table(format="latex").count(r"\midrule") == 2
    across = results.table("policy")
    assert (bold_in(across, -2), bold_in(across, -1)) == ([True, True], [False, False])


@pytest.mark.parametrize(
    ("columns", "titles", "rows"),
    [
        ("rho", ["env", "policy", "T", "rho = 1e-05", "rho = T^-0.5"], 12),
        ("horizon", ["env", "policy", "rho", "T = 100", "T = 10,000"], 12),
        ("env", ["policy", "T", "rho", "quiet", "loud"], 12),
        ("policy", ["env", "T", "rho", "restless(period=9)", "restless", "stay"], 8),
        ("period", ["env", "policy", "T", "rho", "period = 9", "period = 50"], 16),
        ("noise.scale", ["policy", "T", "rho", "noise.scale = 0.5", "noise.scale = 2"], 12),
    ],
)
def test_columns_are_any_axis_or_parameter(columns, titles, rows):
    envs = {"quiet": Env(noise=Gaussian(0.5)), "loud": Env(noise=Gaussian(2))}
    policies = [Restless(9), Restless(), Stay()]
    results = pretend(policies, env=envs, rho=["T^-0.5", 1e-5], horizon=[1e4, 100])
    found = cells_of(results.table(columns))
    assert (found[0], len(found) - 1) == (titles, rows)
    assert not any("n/a" in row for row in found)


def test_an_entry_is_that_of_its_own_cell():
    results = pretend([Restless(), Stay()], rho=[0.7, 0.1], horizon=[10, 1000], seeds=500)
    _, *rows = cells_of(results.table(value="regret"))
    for policy, horizon, *entries in rows:
        for rho, entry in zip((0.1, 0.7), entries, strict=True):
            mean, margin = (float(x) for x in entry.strip("*").split("±"))
            expected = results.select(policy, horizon, rho).summary()["mean"].item()
            assert abs(mean - expected) < margin / 5


def test_what_moves_with_the_columns_is_in_their_titles():
    results = pretend(Stay(), env={"slow": Env(1e-3), "fast": Env(0.1)}, horizon=10)
    assert cells_of(results.table("env"))[0][1:] == ["slow, rho = 0.001", "fast, rho = 0.1"]
    assert r"slow, $\varrho$ = $10^{-3}$" in results.table("env", format="latex")


@pytest.mark.parametrize("name", ["format-1", "format-2", "format-3", "format-4"])
def test_earlier_formats_give_a_table(name):
    results = jaxrot.load(DATA / name)
    assert results.table().count("±") >= len(results.summary()["mean"])


@pytest.fixture(scope="module")
def mixed():
    envs = {"clicks": Env(noise=Bernoulli()), "random": Env(rotting=Random()), "usual": Env()}
    return pretend(Stay(), env=envs, rho=[0, 0.01], horizon=20)


def test_the_summary_has_the_optimum_where_there_is_one(mixed):
    found = mixed.summary(optimum=True)
    clicks, usual = (
        [theory.optimal_rate(rho, horizon=20, noise=noise) for rho in (0, 0.01)]
        for noise in (Bernoulli(), Gaussian())
    )
    np.testing.assert_array_equal(found["optimum"], [*clicks, np.nan, np.nan, *usual])
    np.testing.assert_array_equal(found["per_pull"], found["mean"] / 20)
    np.testing.assert_allclose(found["over_optimum"], found["per_pull"] / found["optimum"])
    assert "optimum" not in mixed.summary()

    pooled = mixed.select(env=["clicks", "usual"]).summary(optimum=True, over="env")
    assert pooled["optimum"] == pytest.approx(np.mean([clicks, usual], axis=0))
    assert np.isnan(mixed.summary(optimum=True, over="env")["over_optimum"]).all()
    assert np.isnan(mixed.select(env="random").summary(optimum=True)["optimum"]).all()

    _, _, random, (*_, entry) = cells_of(mixed.table(value="over_optimum"))
    assert random == ["random", "stay", "n/a", "n/a"]
    assert float(entry.strip("*").split()[0]) == pytest.approx(found["over_optimum"][-1], abs=0.01)


def test_there_is_no_ratio_to_an_optimum_of_zero():
    results = pretend(Stay(), env=Env(0, reservoir=Empirical([0.5])), horizon=5)
    found = results.summary(optimum=True)
    assert (found["optimum"], np.isnan(found["over_optimum"])) == (0, True)
    with pytest.raises(ValueError, match="optimum is 0"):
        results.plot(over_optimum=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.table(format="html"), "format must be one of .*latex"),
        (lambda x: x.table(value="mean"), "value must be one of .*over_optimum"),
        (lambda x: x.table(columns="seed"), "'seed' is no parameter"),
        (lambda x: x.select(env="random").table(value="over_optimum"), "needs constant rotting"),
        (lambda x: x.summary(optimum=True, measure="arms_drawn"), "of the regret"),
    ],
)
def test_bad_input_is_named(mixed, call, message):
    with pytest.raises(ValueError, match=message):
        call(mixed)


def test_policies_with_no_seed_in_common_are_refused():
    first = pretend(Stay(), rho=0, horizon=5, seeds=3)
    second = pretend(Restless(), rho=0, horizon=5, seeds=range(3, 6))
    with pytest.raises(ValueError, match="no seed in common"):
        jaxrot.join([first, second]).table()


@pytest.fixture(scope="module")
def awkward():
    rho = [3e-6, "T^(-3/2)", "1/sqrt(T)"]
    return with_regrets({label: [-1, -2] for label in AWKWARD}, rho=rho, horizon=[1, 10])


def test_labels_stay_text_in_markdown(awkward):
    markdown = pytest.importorskip("markdown")  # it comes with the docs extra
    page = markdown.markdown(awkward.select(horizon=1).table(), extensions=["tables"])
    first_cells = re.findall(r"<tr>\s*<td>(.*?)</td>", page)
    assert not any("<" in cell for cell in first_cells)
    assert list(map(html.unescape, first_cells)) == AWKWARD


def test_labels_are_escaped_for_latex(awkward):
    titles, _, first, second, *_ = awkward.table(format="latex").splitlines()[2:]
    assert r"$\varrho$ = $3 \cdot 10^{-6}$" in titles
    assert r"$\varrho$ = $T^{-3/2}$" in titles
    assert first.startswith(r"a\_b \& 50\% & $1$ & \textbf{$-$2 $\pm$ 6}")
    assert second.startswith(r"{}[1] \#2 \{x\} \$y\$ &")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdfLaTeX")
def test_the_latex_compiles(awkward, tmp_path):
    tables = "\n\n".join(awkward.table(x, format="latex") for x in ("rho", "policy", "horizon"))
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(preamble + tables + r"\end{document}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ("--format markdown", {}),
        ("--format latex --value over_optimum", {"format": "latex", "value": "over_optimum"}),
        ("--columns env --measure arms_drawn", {"columns": "env", "value": "arms_drawn"}),
    ],
)
def test_the_command_gives_the_same(mixed, tmp_path, capsys, words, options):
    mixed.save(tmp_path)
    assert cli.main(["summary", str(tmp_path), *words.split()]) == 0
    assert capsys.readouterr().out == mixed.table(**options) + "\n"
