"""The solvers, to pass as `solver`, and the classes from which to write a new one."""

from ..core.problem import Problem
from ..core.solver import Solver, State
from .constrained.barrier import Barrier
from .constrained.interior_point import InteriorPoint
from .constrained.mma import MMA
from .constrained.sequential import AugmentedLagrangian, Penalty
from .constrained.sqcqp import SQCQP
from .constrained.sqp import SQP
from .constrained.uzawa import Uzawa
from .convex.active_set import ActiveSet
from .convex.simplex import Simplex
from .derivative_free.cmaes import CMAES
from .derivative_free.kriging import Kriging
from .derivative_free.mads import MADS
from .derivative_free.nelder_mead import NelderMead
from .derivative_free.newuoa import NEWUOA
from .derivative_free.stochastic import GeneticAlgorithm, SimulatedAnnealing
from .derivative_free.tabu import TabuSearch
from .nonsmooth.bundle import Bundle
from .nonsmooth.composite_trust import CompositeTrust
from .nonsmooth.gradient_sampling import GradientSampling
from .nonsmooth.proximal_gradient import FISTA, ProjectedGradient, ProximalGradient
from .nonsmooth.splitting import ADMM, DouglasRachford
from .nonsmooth.subgradient import Subgradient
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

__all__ = [
    "ADMM",
    "ActiveSet",
    "Anderson",
    "AugmentedLagrangian",
    "BFGS",
    "Barrier",
    "Bisection",
    "Broyden",
    "Bundle",
    "CMAES",
    "Chord",
    "CompositeTrust",
    "Conic",
    "ConjugateGradient",
    "CubicInterpolation",
    "CubicRegularisation",
    "DFP",
    "DouglasRachford",
    "FISTA",
    "FixedPoint",
    "GaussNewton",
    "GeneticAlgorithm",
    "GradientDescent",
    "GradientSampling",
    "InteriorPoint",
    "Kriging",
    "LBFGS",
    "LevenbergMarquardt",
    "LinearCG",
    "MADS",
    "MMA",
    "NEWUOA",
    "NelderMead",
    "Newton",
    "NewtonKrylov",
    "NewtonRoot",
    "Optax",
    "Penalty",
    "Problem",
    "ProjectedGradient",
    "ProximalGradient",
    "ProximalPoint",
    "QuadraticInterpolation",
    "RegulaFalsi",
    "Relaxation",
    "SQCQP",
    "SQP",
    "ScalarNewton",
    "Secant",
    "Simplex",
    "SimulatedAnnealing",
    "Solver",
    "State",
    "Steihaug",
    "Subgradient",
    "TabuSearch",
    "Trust",
    "Uzawa",
]
