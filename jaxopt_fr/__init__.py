from . import conjugacy, curvature, linesearch, losses, ode, radius, solvers, stopping
from .api.equations import fixed_point, root
from .api.minimize import least_squares, minimize, minimize_scalar
from .api.multistart import Multistart, multistart
from .calibration.calibrate import calibrate
from .calibration.regularisation import Tikhonov
from .calibration.twin import twin_experiment
from .core.kernel import fast_path
from .core.result import Iterate, Multipliers, Result
from .core.status import Status
from .ode.solve import solve_ode
