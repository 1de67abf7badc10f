from ..core.problem import Problem
from ..core.solver import Solver, State
from .unconstrained.levenberg_marquardt import LevenbergMarquardt
from .unconstrained.trust import Trust
