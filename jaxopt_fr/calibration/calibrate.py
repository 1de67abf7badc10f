"""`calibrate`."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .. import solvers
from ..aliases import ArrayLike, Bounds, FilePath, Key, Prefix, PyTree, Scalar, Tolerance
from ..core.solver import DENSE_VARIABLES, Solver
from ..driver.choice import choose
from ..driver.limits import read_limits
from ..driver.parallel import on_its_own_mesh
from ..inputs.arguments import read_bounds, read_start
from ..inputs.black_box import attainable, confined
from ..inputs.functions import trace_constraint
from ..inputs.options import read_key
from ..inputs.trees import Layout
from ..losses import Loss
from ..noise import Law
from ..ode.failure import with_failure_explained
from ..tracing import kernel
from ..tracing.record import is_plain_call
from .assembly import assemble
from .coordinates import FreeLayout
from .descent import Descent, horizons, run_all
from .fit import Fit
from .hopping import read_hops
from .likelihood.reading import choose_noise, read_likelihood
from .linearisation import is_worth_keeping
from .objective import Objective
from .racing import race
from .reading import read_coordinates, read_model, read_prior, read_starts, require_enough_data
from .regularisation import Tikhonov, regularised
from .starts import sample_starts
from .study import Study, frozen

# Beyond this many parameters, many cheap adjoint steps beat a few that each need a Jacobian.
_ADJOINT_PARAMETERS = 100


@on_its_own_mesh
def calibrate(
    model: Callable[[PyTree], PyTree],
    data: PyTree,
    guess: PyTree,
    *,
    sigma: Prefix = None,
    bounds: Bounds = None,
    log: Prefix = False,
    fixed: Prefix = None,
    loss: Loss | Callable[[Array], Array] | str | None = None,
    starts: int | PyTree = 1,
    key: Key = None,
    solver: Solver | None = None,
    eq: Callable[[PyTree], PyTree] | None = None,
    ineq: Callable[[PyTree], PyTree] | None = None,
    noise_covariance: ArrayLike = None,
    regularisation: Tikhonov | None = None,
    sensitivity: str | None = None,
    hessian: str = "gauss_newton",
    horizon: bool = True,
    tol: Tolerance = None,
    max_iter: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
    noise: Law | Prefix = None,
    prior: Callable[[PyTree], Scalar] | None = None,
    checkpoint: FilePath | None = None,
    hops: int | None = None,
) -> Fit:
    """Fit `model(params)` to data by maximum likelihood, and say how well the data determine it.

    The search is Levenberg–Marquardt, which under a law that is not Gaussian takes the steps of
    Fisher scoring. Each start is fitted twice: plainly, and to a growing share of the data's first
    axis, which escapes the local minima of oscillating models. The best is kept. The call works
    under `jit` and `vmap`, and the fit is differentiable in the data and in what the model and the
    prior close over.

    Args:
        model: Any JAX function of the parameters whose output is shaped like `data`.
        data: An array, a DataFrame or a pytree of experiments, time first. NaN or a mask is a
            missing value, and a complex number is two observations.
        guess: The parameters to start from, as an array or a pytree.
        sigma: None for one unknown noise level, known standard deviations as a pytree prefix of
            the data, or `"per_column"` for one unknown level a series. It is short for
            `noise=jo.noise.Normal(sigma)`. An infinite one leaves its datum out.
        bounds: `(lower, upper)` on the parameters, in their own units, as in `minimize`.
        log: Which parameters to search on a log scale: a boolean or a pytree prefix of them. Use
            it for positive rates. Results stay in the original units.
        fixed: Which parameters keep their guess, given like `log`.
        loss: A robust loss or a p-norm from `jo.losses`, applied to the errors over `sigma`.
            "l1" and "minimax" are fitted exactly, by `CompositeTrust`.
        starts: A count, or starts stacked along a first axis. A count takes the guess, then a
            Latin hypercube: between the bounds where both are finite, else near the guess.
        key: The PRNG key or seed of that sample.
        solver: One of `jo.solvers`; by default `LevenbergMarquardt`.
        eq, ineq: Constraints `eq(params) = 0` and `ineq(params) <= 0`.
        noise_covariance: In place of `sigma`, the known covariance of the flattened data.
        regularisation: A `Tikhonov` term.
        sensitivity: `"direct"` for Jacobians by forward mode, or `"adjoint"` for gradients by
            reverse mode with `LBFGS`. The default is the adjoint beyond 100 parameters.
        hessian: What the covariance inverts: `"gauss_newton"` or `"exact"`.
        horizon: False skips the fit to a growing share of the data, which is some 3 times faster.
        tol, max_iter: As in `minimize`.
        mesh, progress: As in `multistart`.
        noise: In place of `sigma`, a law from `jo.noise`, or a dict or list with one for each
            entry of the data or each column of an array.
        prior: The log density of the parameters, in their own units whatever `log` says. The
            estimate is then the mode of the posterior in those units.
        checkpoint: A file that keeps the starts that have ended. The same call, after a crash or
            Ctrl-C, runs only the others and gives the same fit.
        hops: How often a start that ends on a plateau may redraw its idle parameters between their
            bounds. The default is 12 for an ODE model with bounds and several starts, and otherwise
            0. With hops, a start that creeps and is not among the lowest two ends as `STOPPED`.

    Returns:
        A `Fit`. Check its `success`, and print its `summary()`.

    References:
        Nelder and Wedderburn (1972), Generalized linear models, for Fisher scoring as least
        squares. Loos, Krause and Hasenauer (2018), Hierarchical optimization for the efficient
        parametrization of ODE models, for estimating the noise inside each evaluation.

    Examples:
        >>> days, cases = np.arange(6.0), [2, 5, 9, 22, 41, 83]
        >>> growth = lambda p: p["first"] * jnp.exp(p["rate"] * days)
        >>> fit = jo.calibrate(growth, cases, {"first": 1, "rate": 1}, noise=jo.noise.Poisson())
        >>> print(f"{fit.params['rate']:.2f} ± {fit.stderr['rate']:.2f}")
        0.71 ± 0.07
    """
    _require_choice("sensitivity", sensitivity, (None, "direct", "adjoint"))
    _require_choice("hessian", hessian, ("gauss_newton", "exact"))
    layout, start = read_start(guess, "guess")
    if layout.size > DENSE_VARIABLES:
        raise ValueError(
            f"calibrate returns a dense covariance, and its limit is {DENSE_VARIABLES} parameters;"
            f" `guess` has {layout.size}. Call jo.least_squares with solver=jo.solvers.Steihaug()"
            " or LBFGS(), whose memory is linear."
        )
    laws = choose_noise(noise, sigma, noise_covariance)
    traced, layout, observed, values = read_model(model, data, layout)
    likelihood = read_likelihood(values, observed, layout, laws, noise_covariance, loss)
    if likelihood.norm and not (prior is None and regularisation is None and hessian != "exact"):
        raise ValueError(
            'An ℓ1 or minimax `loss` takes no `prior`, `regularisation` or hessian="exact". Use'
            " noise=jo.noise.Laplace(), or the smooth jo.losses.PNorm."
        )
    if hessian == "exact" and not traced.program.modes.second:
        raise TypeError('JAX cannot differentiate `model` twice, as hessian="exact" needs.')
    coordinates = read_coordinates(layout, start.astype(layout.dtype), log, fixed)
    box = read_bounds(bounds, layout, "p")
    lower, upper = (side if side is None else coordinates.pick(side) for side in box)
    constraints = (trace_constraint(f, n, layout, ()) for f, n in ((eq, "eq"), (ineq, "ineq")))
    traced, eq_traced, ineq_traced = (
        confined(f, coordinates.guess, *box, positive=coordinates.log)
        for f in (traced, *constraints)
    )
    unknowns = sum(coordinates.free)
    if sensitivity is None:
        adjoint = unknowns > _ADJOINT_PARAMETERS and traced.program.modes.reverse
    else:
        adjoint = sensitivity == "adjoint"
    study = Study(
        traced,
        Objective(likelihood, prior=read_prior(prior, layout)),
        coordinates,
        lower,
        upper,
        eq_traced,
        ineq_traced,
        direct=not adjoint,
        fast=kernel.is_enabled(),
    )
    study = with_solver(study, layout, solver, tol, max_iter)
    if regularisation is not None:
        study = regularised(study, regularisation, layout)
    elif prior is None:
        equalities = 0 if study.eq is None else Layout.of(study.eq.program.output, "eq").size
        require_enough_data(likelihood, unknowns - equalities)

    still = frozen(study)
    stages = horizons(likelihood.elapsed, unknowns) if horizon else ()
    points = _starts(still, starts, key, layout)
    keeps = is_plain_call(study, points) and is_worth_keeping(study, len(points))
    job = Descent(still, stages, keeps, read_hops(hops, study, len(points)))
    found = (race if job.hops else run_all)(job, points, mesh, progress, checkpoint)
    fit = assemble(study, found, layout, observed, hessian == "exact")
    return fit.replace(result=with_failure_explained(fit.result, traced, layout))


def with_solver(
    study: Study, layout: Layout, solver: Solver | None, tol: Tolerance, max_iter: int | None
) -> Study:
    """The study with the given solver or the default one, and its limits."""
    plain = study.eq is None and study.ineq is None and study.likelihood.norm is None
    if solver is None and not study.direct and plain:
        solver = solvers.LBFGS()
    free = study.coordinates.free
    solver = choose(study.task(scoring=True), sum(free), solver)
    tol = attainable(tol, solver.tolerance(study.coordinates.guess), study.model)
    return study.replace(
        solver=solver.for_layout(layout if all(free) else FreeLayout(layout, free)),
        limits=read_limits(tol, max_iter, False, None, layout, solver.budget),
    )


def _require_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {choices}, not {value!r}.")


def _starts(study: Study, starts: Any, key: Any, layout: Layout) -> Any:
    coordinates = study.coordinates
    if not isinstance(starts, Integral):
        return frozen(read_starts(starts, layout, coordinates))
    if starts < 1:
        raise ValueError(f"`starts` must be at least 1, not {starts}.")
    if starts == 1:
        return coordinates.pick(coordinates.guess)[None, :]
    seed = np.zeros(2, np.uint32) if key is None else jax.random.key_data(read_key(key))
    return sample_starts(study, int(starts), seed)
