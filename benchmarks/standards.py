"""The SBML Test Suite and the PEtab test suite, at the defaults."""

import collections
import json
import warnings

import jax
import numpy as np
import pandas as pd
import yaml

import jaxopt_fr as jo

from .timing import table


def check_sbml(folder, case):
    """One of "right", "wrong" and "refused"."""
    prefix = folder / case["id"]
    lines = (line.partition(":") for line in prefix.with_name(f"{case['id']}-settings.txt").open())
    settings = {name: value.strip() for name, _, value in lines}
    expected = pd.read_csv(f"{prefix}-results.csv", skipinitialspace=True).astype(float)
    start, duration = float(settings["start"] or 0), float(settings["duration"] or 0)
    try:
        model = jo.sbml.load(f"{prefix}-{case['file']}")
        found = model.simulate(start + np.linspace(0, duration, int(settings["steps"] or 0) + 1))
    except ValueError as error:
        return "refused", str(error)
    for name in expected.columns[1:]:
        values = np.asarray(found[name.strip()])
        if unit := case["units"].get(name.strip()):
            values = values * np.asarray(found[unit[0]]) ** unit[1]
        tolerances = float(settings["relative"]), float(settings["absolute"])
        if not np.allclose(values, expected[name], *tolerances, equal_nan=True):
            return "wrong", name
    return "right", ""


def check_petab(folder):
    solution = yaml.safe_load((folder / f"_{folder.name}_solution.yaml").read_text())
    expected = pd.concat(pd.read_csv(folder / f, sep="\t") for f in solution["simulation_files"])
    try:
        problem = jo.petab.load(folder / f"_{folder.name}.yaml")
    except ValueError as error:
        return "refused", str(error)
    errors = {
        "simulations": np.abs(problem.simulate() - expected["simulation"].to_numpy()).max(),
        "llh": abs(problem.nll() + solution["llh"]),
    }
    if "log_prior" in solution:
        errors["llh"] += abs(problem.log_prior() - sum(solution["log_prior"].values()))
    missed = {name: float(e) for name, e in errors.items() if not e <= solution[f"tol_{name}"]}
    return ("wrong", missed) if missed else ("right", "")


def main(data):
    counts = collections.defaultdict(collections.Counter)

    def record(group, name, outcome, wanted):
        counts[group][outcome[0]] += 1
        if outcome[0] not in wanted:
            print(group, name, *outcome, flush=True)
        jax.clear_caches()

    for folder in sorted((data / "petab_suite").glob("v*/*")):
        record(f"PEtab {folder.parent.name}", folder.name, check_petab(folder), ["right"])
    for case in json.loads((data / "sbml" / "cases.json").read_text()):
        with warnings.catch_warnings(action="ignore"):
            outcome = check_sbml(data / "sbml", case)
        group = "SBML, in scope" if case["in_scope"] else "SBML, out of scope"
        record(group, case["id"], outcome, ["right"] if case["in_scope"] else ["right", "refused"])
    outcomes = "right", "refused", "wrong"
    rows = [(group, *(found[o] for o in outcomes)) for group, found in counts.items()]
    table("The standards' test suites", ("Cases", "Right", "Refused", "Wrong"), rows)
