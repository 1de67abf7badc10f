from . import curvature, losses, radius, solvers, stopping
from .api.minimize import least_squares, minimize
from .core.kernel import fast_path
from .core.result import Iterate, Multipliers, Result
from .core.status import Status
from . import ode
from .ode.solve import solve_ode
from .api.multistart import multistart, Multistart
from .calibration.calibrate import calibrate
from .calibration.regularisation import Tikhonov
from .calibration.twin import twin_experiment
from . import linesearch, conjugacy
from .api.equations import root, fixed_point
from .api.minimize import minimize_scalar
