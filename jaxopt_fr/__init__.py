"""Differentiable optimization and model calibration in JAX: `import jaxopt_fr as jo`."""

from . import (
    analysis,
    cones,
    conjugacy,
    curvature,
    linesearch,
    losses,
    ode,
    plot,
    prox,
    radius,
    sets,
    solvers,
    stopping,
)
from .api.convex import solve_conic, solve_lp, solve_qp
from .api.equations import fixed_point, root
from .api.minimize import least_squares, minimize, minimize_scalar
from .api.multistart import Multistart, multistart
from .api.qcqp import solve_qcqp
from .calibration.calibrate import calibrate
from .calibration.fit import Fit
from .calibration.regularisation import Tikhonov
from .calibration.twin import TwinExperiment, twin_experiment
from .core.kernel import fast_path
from .core.result import Iterate, Multipliers, Result
from .core.status import Status
from .ode.solve import solve_ode

__version__ = "0.1.0"

__all__ = [
    "Fit",
    "Iterate",
    "Multipliers",
    "Multistart",
    "Result",
    "Status",
    "Tikhonov",
    "TwinExperiment",
    "analysis",
    "calibrate",
    "cones",
    "conjugacy",
    "curvature",
    "fast_path",
    "fixed_point",
    "least_squares",
    "linesearch",
    "losses",
    "minimize",
    "minimize_scalar",
    "multistart",
    "ode",
    "plot",
    "prox",
    "radius",
    "root",
    "sets",
    "solve_conic",
    "solve_lp",
    "solve_ode",
    "solve_qcqp",
    "solve_qp",
    "solvers",
    "stopping",
    "twin_experiment",
]
