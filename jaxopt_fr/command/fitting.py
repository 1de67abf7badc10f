"""The `fit` command: calibrate a PEtab problem, and write what a modeller wants to keep."""

from pathlib import Path

from .. import petab, plot
from ..calibration.fit import Fit
from ..sbml.files import from_extra


def fit_problem(path: Path, starts: int, seed: int, out: Path, resume: bool) -> Fit:
    figures = from_extra("matplotlib.figure")
    problem = petab.load(path)
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out must name a folder, but {out} is a file.")
    table = out / "estimates.tsv"
    if table.resolve() in {file.resolve() for file in problem.files}:
        raise ValueError(f"The problem reads {table}, which would be lost. Give another --out.")
    out.mkdir(parents=True, exist_ok=True)
    checkpoint = out / f"unfinished_{starts}_starts_seed_{seed}.npz"
    if not resume:
        checkpoint.unlink(missing_ok=True)
    print(repr(problem)[1:-1] + (", resuming" if checkpoint.exists() else ""), flush=True)

    fit = problem.calibrate(starts, seed, checkpoint=checkpoint)
    print(summary := fit.summary())
    fit.save(out / "fit.npz")
    (out / "summary.txt").write_text(summary + "\n", encoding="utf-8")
    table.write_text(problem.parameter_table(fit.params), encoding="utf-8")
    problem.plot(fit).savefig(out / "fit.png", dpi=110)
    (out / "starts.png").unlink(missing_ok=True)
    if fit.starts is not None:
        figure = figures.Figure(figsize=(6, 3.5), layout="constrained")
        plot.waterfall(fit.starts, ax=figure.subplots())
        figure.savefig(out / "starts.png", dpi=110)
    checkpoint.unlink(missing_ok=True)
    print(f"\nThe fit, its estimates and its pictures are in {out}")
    return fit
