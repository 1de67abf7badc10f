"""AMICI, and pyPESTO with Fides, on a PEtab problem. Each function is run in a process of its own.

Compiled models are kept in `build/amici`, or in the folder that `AMICI_MODELS` names, with the CPU
time that their import took.
"""

import json
import logging
import os
import time
from pathlib import Path

import numpy as np

from .timing import measure_cpu

MODELS = Path(os.environ.get("AMICI_MODELS", "build/amici")).resolve()


def _cpu_with_children():
    return sum(os.times()[:4])


def _once(call):
    began = time.process_time()
    call()
    return time.process_time() - began


def imported(path):
    import petab.v1 as petab
    from amici.importers.petab.v1 import import_petab_problem

    logging.disable(logging.ERROR)
    name, began = Path(path).stem, _cpu_with_children()
    problem = petab.Problem.from_yaml(path)
    model = import_petab_problem(problem, MODELS / name, model_name=name, verbose=False)
    record = MODELS / name / "import_seconds.json"
    if not record.exists():
        record.write_text(json.dumps(_cpu_with_children() - began))
    return problem, model, json.loads(record.read_text())


def likelihood(path, params, tolerances, gradient, adjoint):
    """The time and result of a gradient at each tolerance, and of a value and an adjoint.

    Only the C++ is timed: the mapping of parameters, in Python, is left out.
    """
    import amici.sim.sundials as amici
    from amici.sim.sundials.petab.v1 import simulate_petab

    problem, model, import_seconds = imported(path)
    params = dict(zip(problem.x_ids, map(float, problem.x_nominal), strict=True)) | params
    # Newton's method alone fails on a model with conserved totals.
    model.set_steady_state_sensitivity_mode(amici.SteadyStateSensitivityMode.integrateIfNewtonFails)

    def timed(rtol, method):
        solver = model.create_solver()
        solver.set_relative_tolerance(rtol or solver.get_relative_tolerance())
        if method is not None:
            solver.set_sensitivity_order(amici.SensitivityOrder.first)
            solver.set_sensitivity_method(method)
        began = time.process_time()
        found = simulate_petab(problem, amici_model=model, solver=solver, problem_parameters=params)
        is_long = time.process_time() - began > 3
        solver.set_return_data_reporting_mode(amici.RDataReporting.likelihood)
        runs = lambda: [amici.run_simulations(model, solver, found["edatas"]), None][1]  # noqa: E731
        seconds = _once(runs) if is_long else measure_cpu(runs, repeats=3)[1]
        slopes = {name: -float(slope) for name, slope in (found["sllh"] or {}).items()}
        return {"seconds": seconds, "nll": -float(found["llh"]), "gradient": slopes}

    kinds = amici.SensitivityMethod
    runs = [{"forward": timed(rtol, kinds.forward)} for rtol in tolerances] if gradient else [{}]
    runs[0]["value"] = timed(None, None)
    if gradient and adjoint:
        runs[0]["adjoint"] = timed(None, kinds.adjoint)
    return {"import": import_seconds, "states": model.nx_rdata, "runs": runs}


def calibration(path, starts, budget):
    """The final value of each start in turn, until `budget` CPU seconds are spent, and the time."""
    import pypesto.optimize
    import pypesto.petab

    problem, model, _ = imported(path)
    importer = pypesto.petab.PetabImporter(
        problem, output_folder=str(MODELS / model.get_name()), model_name=model.get_name()
    )
    posed = importer.create_problem()
    optimizer = pypesto.optimize.FidesOptimizer(verbose=logging.ERROR)
    values, began = [], time.process_time()
    for row in zip(*starts.values(), strict=True):
        scaled = problem.scale_parameters(dict(zip(starts, row, strict=True)))
        x0 = np.array([scaled[name] for name in problem.x_free_ids])
        try:
            value = optimizer.minimize(posed, x0, "0").fval
        except (RuntimeError, ValueError):  # The start cannot be simulated.
            value = None
        values.append(np.inf if value is None else float(value))
        if time.process_time() - began > budget:
            break
    return {"values": values, "seconds": time.process_time() - began}
