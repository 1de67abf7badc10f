"""Differentiable optimization and model calibration in JAX: `import jaxopt_fr as jo`."""

from . import (
    analysis,
    cones,
    conjugacy,
    curvature,
    linesearch,
    losses,
    noise,
    ode,
    petab,
    plot,
    prox,
    radius,
    sbml,
    sets,
    solvers,
    stopping,
)
from .api.black_box import black_box
from .api.convex import solve_conic, solve_lp, solve_qp
from .api.equations import fixed_point, root
from .api.minimize import least_squares, minimize, minimize_scalar
from .api.multistart import multistart
from .api.qcqp import solve_qcqp
from .calibration.calibrate import calibrate
from .calibration.fit import Fit
from .calibration.regularisation import Tikhonov
from .calibration.storage.loading import load_fit
from .calibration.uncertainty.bootstrap import Bootstrap
from .calibration.uncertainty.posterior import Posterior
from .calibration.uncertainty.profile import Profile
from .calibration.uncertainty.twin import TwinExperiment, twin_experiment
from .compatibility import install as _install_old_paths
from .core.result import Certificate, Iterate, Multipliers, Result
from .core.status import Status
from .driver.starts import Multistart
from .ode.solve import solve_ode
from .ode.steady import steady_state
from .tracing.kernel import fast_path

_install_old_paths()

__version__ = "0.1.0"

__all__ = [
    "Bootstrap",
    "Certificate",
    "Fit",
    "Iterate",
    "Multipliers",
    "Multistart",
    "Posterior",
    "Profile",
    "Result",
    "Status",
    "Tikhonov",
    "TwinExperiment",
    "analysis",
    "black_box",
    "calibrate",
    "cones",
    "conjugacy",
    "curvature",
    "fast_path",
    "fixed_point",
    "least_squares",
    "linesearch",
    "load_fit",
    "losses",
    "minimize",
    "minimize_scalar",
    "multistart",
    "noise",
    "ode",
    "petab",
    "plot",
    "prox",
    "radius",
    "root",
    "sbml",
    "sets",
    "solve_conic",
    "solve_lp",
    "solve_ode",
    "solve_qcqp",
    "solve_qp",
    "solvers",
    "steady_state",
    "stopping",
    "twin_experiment",
]
