import errno
import io
import os
import sys
import warnings

import many
import numpy as np
import pandas as pd
import pytest
from helpers import design, words

import bdar_sm
from bdar_sm.cli.main import main
from bdar_sm.core.messages import for_command

WORDS = ["low", "mid", "high"]


@pytest.fixture(scope="module")
def states():
    rng = np.random.default_rng(0)
    draws = pd.DataFrame(rng.integers(1, 4, (60, 2)), columns=["Česko", "b"])
    data = draws.mask(rng.random((60, 2)) < 0.5).ffill().fillna(1).astype(int)
    return data.set_axis(pd.period_range("2000Q1", periods=60, freq="Q", name="date"))


@pytest.fixture
def save(tmp_path):
    def save(data, **options):
        data.to_csv(tmp_path / "data.csv", **options)
        return str(tmp_path / "data.csv")

    return save


@pytest.fixture
def run(capsys):
    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def fit_raises(monkeypatch):
    def install(error):
        def compare_models(*args, **options):
            raise error

        monkeypatch.setattr(bdar_sm, "compare_models", compare_models)

    return install


def expected_tables(data, steps=8, **options):
    with warnings.catch_warnings(action="ignore"), for_command():
        comparison = bdar_sm.compare_models(data, **options)
        forecast = comparison.best("bic").forecast(steps, method="exact")
        return str(comparison.summary()), str(forecast.summary())


def assert_fails(outcome, *expected, status=1):
    assert outcome[:2] == (status, "")
    assert outcome[2].count("\n") == 1
    for word in expected:
        assert word in outcome[2]


def test_no_file_uses_us_growth_in_tertiles(run):
    data = bdar_sm.discretize(bdar_sm.datasets.load_us_growth(), quantiles=3)
    status, out, _ = run()
    assert status == 0
    assert "built-in US growth data" in out
    for name, (low, high) in data.attrs["cuts"].items():
        assert f"Cuts for {name}: {low:.6g}, {high:.6g}\n" in out
    assert all(table in out for table in expected_tables(data))


def test_a_file_gives_the_librarys_tables(run, save, states):
    path = save(states[::-1], sep=";", encoding="utf-16")
    status, out, err = run(path, "--copula", "gumbel", "--steps", 3)
    comparison, forecast = expected_tables(states, 3, copula="gumbel")
    assert status == 0
    assert out.index(comparison) < out.index(
        "phi", out.index(comparison) + len(comparison)
    )
    assert out.endswith(forecast + "\n")
    assert "Warning" not in err


@pytest.mark.slow
def test_local_moves_and_shrinkage(run, save, states):
    status, out, _ = run(save(states), "--local", "--shrinkage", 2)
    assert status == 0
    assert all(
        table in out for table in expected_tables(states, local=True, shrinkage=2)
    )
    assert "reach[b]" in out
    assert "Try --local." in words(run()[1])
    assert_fails(run("--shrinkage", -1), "--shrinkage")


@pytest.mark.slow
def test_order(run, save, states):
    status, out, _ = run(save(states), "--order", 2)
    assert status == 0
    assert all(table in out for table in expected_tables(states, order=2))
    assert_fails(run("--order", 13), "limit")


def test_three_columns_get_the_model_of_many_series(run, save):
    data = many.sample(200, 4).rename_axis("t")
    path, chosen = save(data), ["d", "a", "b"]
    status, out, _ = run(path, "--columns", *chosen, "--structure", "equicorrelated")
    results = bdar_sm.MDARModel(data[chosen], structure="equicorrelated").fit()
    assert status == 0
    assert str(results.summary().tables[1][-1][1]) in out
    assert "(d, a and b, 200 rows)" in out
    assert "loading_mechanism[c]" in run("--columns", "a", "b", "c", path)[1]
    assert "Model 5" in run("--columns", "a", "b", path)[1]
    for wrong in (["--order", 2], ["--copula", "frank"]):
        assert run(path, "--columns", *chosen, *wrong)[0] == 2
    assert run(path, "--columns", "a", "b", "--structure", "factor")[0] == 2


def test_cuts(run, save, states):
    _, out, _ = run(save(states - 2.25), "--cuts", -1, 0.5)
    assert "Cuts for b: -1, 0.5\n" in out
    assert expected_tables(states)[1] in out


def test_states_match_numbers_as_numbers(run, save, states):
    _, out, _ = run(save(states.astype(float)), "--states", "3.0", 2, 1)
    assert expected_tables(states, states=[3, 2, 1])[1] in out


def test_states_order_text(run, save, states):
    text = states.apply(lambda column: column.map(dict(enumerate(WORDS, start=1))))
    assert_fails(run(save(text)), "'Česko'", "'low'", "--states")
    _, out, _ = run(save(text), "--states", *WORDS)
    assert expected_tables(text, states=WORDS)[1] in out


def test_continuous_values_point_to_the_flags(run, save, states):
    noise = np.random.default_rng(1).random(states.shape)
    assert_fails(run(save(states + noise)), "'Česko'", "--quantiles", "--cuts")


def test_bad_input_is_one_line(run, save, states, tmp_path):
    assert_fails(run(tmp_path / "none.csv"), "none.csv")
    assert_fails(run(save(states.assign(c=1))), "'b', 'c'", "--columns")
    assert_fails(run(save(states.assign(b=1))), "'b'")
    assert_fails(run(save(states[["b"]])), "Two series are needed", "'b'")
    assert_fails(run(save(states), "--steps", 10**9), "--steps", "limit")
    assert_fails(run(save(states), "--states", *WORDS), "holds numbers", "'low'")


@pytest.mark.parametrize(
    "arguments",
    ["--steps 0", "--copula t", "--cuts 1 --quantiles 3", "--states a b data.csv"],
)
def test_wrong_arguments_are_one_line(run, arguments):
    assert_fails(run(*arguments.split()), arguments.split()[0], status=2)


WAYS_TO_SAVE = {
    "long": lambda d: (
        d.melt(var_name="geo", ignore_index=False)
        .sample(frac=1, random_state=0)
        .to_csv()
    ),
    "wide": lambda d: d.T.to_csv(sep="\t"),
    "title": lambda d: "Levels by quarter\n\n" + d.to_csv() + "\nSource: ours\n",
    "empty rows": lambda d: d.to_csv(sep=";").replace("\n", "\r\n;;\r\n"),
    "lower case": lambda d: d.to_csv().replace("Q", "-q").replace("date", "DATE"),
    "two columns": lambda d: d.assign(
        Year=d.index.year, Quarter=d.index.quarter
    ).to_csv(index=False),
}


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS_TO_SAVE)
def test_the_result_is_the_same_however_the_file_is_saved(run, states, tmp_path, way):
    path = tmp_path / "data.csv"
    path.write_bytes(WAYS_TO_SAVE[way](states).encode("cp1250"))
    status, out, _ = run(path, "--columns", "česko", "B")
    comparison, forecast = expected_tables(states)
    assert status == 0
    assert comparison in out
    # The forecast's heading has the file's own name for the time.
    rows = [words(line) for line in forecast.splitlines() if line.startswith("201")]
    assert len(rows) == 16
    assert all(row in words(out) for row in rows)


@pytest.mark.slow
def test_messages_give_the_commands_remedies(run, save, states):
    coded = states.mask(states.index.year.to_numpy()[:, None] == [2003, 2009], -9)
    assert "use --na-values -9." in run(save(coded))[2]
    assert (
        expected_tables(coded, na_values=-9)[0]
        in run(save(coded), "--na-values", -9)[1]
    )
    assert_fails(run(save(coded), "--states", 1, 2, 3), "--states", "--na-values")
    days = states.set_axis(pd.bdate_range("2020", periods=61, name="date").delete(30))
    assert "use --freq B" in run(save(days))[2]
    status, out, err = run(save(days), "--freq", "B")
    assert (status, err) == (0, "")
    assert "Missing values in the 61 rows" in out


def test_the_papers_own_workbook(run, exports):
    path = exports / "eurostat_une_rt_m.xlsx"
    status, out, _ = run(path, "--columns", "Slovakia", "Czechia", "--quantiles", 3)
    assert status == 0
    assert "Models of Slovakia, Czechia" in out


def test_version(run):
    assert run("--version") == (0, f"bdar-sm {bdar_sm.__version__}\n", "")


def test_plot(run, save, states, tmp_path):
    pytest.importorskip("matplotlib")
    assert run(save(states), "--plot", tmp_path / "f.png")[0] == 0
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")


def test_the_plots_target_is_checked_before_the_fit(run, fit_raises, tmp_path):
    pytest.importorskip("matplotlib")
    fit_raises(AssertionError("fitted"))
    assert_fails(run("--plot", tmp_path / "f.docx"), ".png")
    assert_fails(run("--plot", tmp_path / "none" / "f.png"), "does not exist")


def test_plot_without_matplotlib(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.backend_bases", None)
    assert_fails(run("--plot", "f.png"), "pip install matplotlib")


def test_warnings_are_notes_shown_once(run, save, states, monkeypatch):
    real = bdar_sm.compare_models

    def compare_models(*args, **options):
        for _ in range(2):
            warnings.warn("Two\nlines.", stacklevel=1)
        warnings.warn("At a bound.", bdar_sm.BoundaryWarning, stacklevel=1)
        return real(*args, **options)

    monkeypatch.setattr(bdar_sm, "compare_models", compare_models)
    status, _, err = run(save(states))
    assert (status, err) == (0, "note: Two lines.\n")


def test_interrupt_and_lack_of_memory(run, fit_raises):
    fit_raises(KeyboardInterrupt())
    assert_fails(run(), "interrupted", status=130)
    fit_raises(MemoryError())
    assert_fails(run(), "memory")


def test_a_closed_pipe_ends_quietly(run, save, states, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert run(save(states)) == (141, "", "")


def test_a_name_that_stdout_cannot_encode(save, states, monkeypatch):
    stdout = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr(sys, "stdout", stdout)
    assert main([save(states)]) == 0
    assert b"?esko" in stdout.buffer.getvalue()


def test_iso_weeks_are_time(tmp_path, capsys):
    weeks = pd.date_range("2017-03-06", periods=60, freq="7D").strftime("%G-W%V")
    design().simulate(60, rng=0).set_axis(weeks.rename("week")).to_csv(
        tmp_path / "weeks.csv"
    )
    assert main([str(tmp_path / "weeks.csv"), "--steps", "1"]) == 0
    assert "2018-04-30" in capsys.readouterr().out


class FullStream(io.StringIO):
    def write(self, text):
        raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    ("stream", "cause"), [(None, "closed"), (FullStream(), "space")]
)
def test_output_that_has_nowhere_to_go(run, save, states, monkeypatch, stream, cause):
    # --version and --help fail here if argparse stops calling its `_print_message`.
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        for argument in (save(states), "--version", "--help"):
            assert_fails(run(argument), cause)


@pytest.mark.parametrize("stream", [None, FullStream()])
def test_notes_that_have_nowhere_to_go(run, save, states, monkeypatch, stream):
    days = states.set_axis(pd.bdate_range("2020", periods=61, name="date").delete(30))
    _, expected, notes = run(save(days))
    assert notes
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        assert run(save(days)) == (0, expected, "")
        assert run("none.csv") == (1, "", "")
        assert run("--none") == (2, "", "")


def test_a_figure_that_fails_leaves_the_old_one(
    run, save, states, tmp_path, monkeypatch
):
    def savefig(figure, path):
        path.write_bytes(b"\x89P")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", savefig)
    (old := tmp_path / "f.png").write_bytes(b"old")
    assert_fails(run(save(states), "--plot", old), "f.png: No space")
    assert old.read_bytes() == b"old"
