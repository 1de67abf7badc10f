"""The solvers, to pass as `solver`, and the classes from which to write a new one."""

from ..core.problem import Problem
from ..core.solver import Solver, State
from .roots.fixed_point import Anderson, FixedPoint
from .roots.newton import Broyden, NewtonKrylov, NewtonRoot
from .scalar import (
    Bisection,
    Chord,
    CubicInterpolation,
    QuadraticInterpolation,
    RegulaFalsi,
    ScalarNewton,
    Secant,
)
from .unconstrained.cubic import CubicRegularisation
from .unconstrained.gradient import ConjugateGradient, GradientDescent, LinearCG, Relaxation
from .unconstrained.lbfgs import LBFGS
from .unconstrained.levenberg_marquardt import LevenbergMarquardt
from .unconstrained.newton import GaussNewton, Newton
from .unconstrained.optax import Optax
from .unconstrained.proximal_point import ProximalPoint
from .unconstrained.quasi_newton import BFGS, DFP, Conic
from .unconstrained.steihaug import Steihaug
from .unconstrained.trust import Trust
from .constrained.sqp import SQP
from .constrained.interior_point import InteriorPoint
from .constrained.sequential import AugmentedLagrangian, Barrier, Penalty
from .constrained.uzawa import Uzawa
from .constrained.mma import MMA
from .constrained.sqcqp import SQCQP
