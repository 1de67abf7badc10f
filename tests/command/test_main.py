import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate, optimize

import jaxopt_fr as jo
from jaxopt_fr.command.main import main
from tests.support.model_files import EXAMPLE, copy_example, replace_in


@pytest.mark.parametrize(
    ("arguments", "code", "said"),
    [
        (["fit", "--help"], 0, "--starts"),
        (["fit"], 2, "required"),
        (["fit", "p.yaml", "--starts", "0"], 2, "whole number"),
        (["fitt"], 2, "invalid choice"),
    ],
)
def test_usage(capsys, arguments, code, said):
    with pytest.raises(SystemExit) as stopped:
        main(arguments)
    out, error = capsys.readouterr()
    assert stopped.value.code == code and said in out + error and error.count("\n") == bool(code)


def test_a_failure_is_one_line(tmp_path, capsys):
    def reason(path, out):
        assert main(["fit", str(path), "--no-cache", "--out", str(out)]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        return line

    path = copy_example(tmp_path)
    assert "does not exist" in reason(tmp_path / "none.yaml", tmp_path)
    assert "must name a folder" in reason(path, path)
    (tmp_path / "parameters.tsv").rename(tmp_path / "estimates.tsv")
    replace_in(path, "parameters.tsv", "estimates.tsv")
    assert "would be lost" in reason(path, tmp_path)
    replace_in(tmp_path / "measurements.tsv", "2.01", "\x1b[2J")
    assert "row 3" in (line := reason(path, tmp_path)) and line.isprintable()


def log_errors(logs):
    """The example's, from SciPy alone."""
    absorption, v_max, k_half, volume = np.exp(logs)
    times, data = np.loadtxt(EXAMPLE / "measurements.tsv", skiprows=1, usecols=(2, 3)).T

    def slopes(y, t):
        return -absorption * y[0], (absorption * y[0] - v_max * y[1] / (k_half + y[1])) / volume

    found = []
    for dose in (100, 400):
        first = integrate.odeint(slopes, [dose, 0], [0, *times[:7]], rtol=1e-11)
        second = integrate.odeint(slopes, first[-1] + [dose, 0], times[6:12], rtol=1e-11)
        found += [*first[1:, 1], *second[1:, 1]]
    return np.log(found / data)


@pytest.mark.exhaustive
def test_the_example_is_fitted_and_its_files_are_written(tmp_path):
    path, out = copy_example(tmp_path), tmp_path / "out"
    arguments = ["fit", path, "--starts", "4", "--out", out, "--no-cache"]
    done = subprocess.run(
        [sys.executable, "-m", "jaxopt_fr", *arguments],
        cwd=EXAMPLE.parents[1], capture_output=True, text=True,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    written = {"estimates.tsv", "fit.npz", "fit.png", "starts.png", "summary.txt"}
    assert {file.name for file in out.iterdir()} == written
    best = optimize.least_squares(log_errors, np.log([1, 20, 2, 30]), diff_step=1e-6)
    replace_in(path, "parameters.tsv", "out/estimates.tsv")
    estimates = jo.petab.load(path).nominal
    expected = [*np.exp(best.x), np.sqrt(np.mean(best.fun**2))]
    np.testing.assert_allclose([*estimates.values()], expected, 1e-3)
    assert jo.load_fit(out / "fit.npz").params == estimates
