"""Differentiable stochastic boundary value problems in JAX, by adaptive multiple shooting."""

import importlib
from types import ModuleType

from ._branches.at_fold import at_fold
from ._branches.branch import Branch
from ._branches.follow import follow
from ._branches.solve_all import solve_all
from ._calibration.by_loss.losses import EnergyLoss, MomentLoss
from ._calibration.calibrate import calibrate
from ._calibration.fit import Fit
from ._ensemble.ensemble import Ensemble
from ._ensemble.estimate import Estimate
from ._ensemble.expectation import expectation
from ._ensemble.simulate import simulate
from ._inference.condition import condition
from ._inference.log_likelihood import log_likelihood
from ._inference.observations import Observations
from ._inference.posterior import Posterior
from ._model.args import Normal, PerPath, Sweep, Unknown
from ._model.boundary import (
    AbstractBoundary,
    Initial,
    Integral,
    Linear,
    MultiPoint,
    Periodic,
    TwoPoint,
)
from ._model.brownian import BrownianPath
from ._model.draw import draw
from ._model.field import Field
from ._model.grid import grid
from ._model.problem import Guess, Problem
from ._model.results import RESULTS
from ._model.solution import Solution
from ._moved import register_old_names as _register_old_names
from ._rare.probability import probability
from ._rare.result import Probability
from ._refine.error_estimate import error_estimate
from ._runtime.messages import SolverWarning
from ._shooting.segmentation import (
    AbstractSegmentation,
    ExitProbability,
    GrowthBound,
    IncrementBound,
    StopLoss,
    Uniform,
)
from ._shooting.tolerance import Newton
from ._solve import solve, solve_batch
from ._steppers.base import AbstractStepper
from ._steppers.chebyshev import Chebyshev
from ._steppers.dopri5 import Dopri5
from ._steppers.euler import Euler
from ._steppers.exponential import Exponential
from ._steppers.gauss import Gauss, ImplicitMidpoint
from ._steppers.log_ode import LogODE
from ._steppers.runge_kutta import R3, ExplicitSRK, Heun, Tableau
from ._steppers.sra1 import SRA1

_register_old_names()

__version__ = "0.4.0"

__all__ = [
    "AbstractBoundary",
    "AbstractSegmentation",
    "AbstractStepper",
    "Branch",
    "BrownianPath",
    "Chebyshev",
    "Dopri5",
    "EnergyLoss",
    "Ensemble",
    "Estimate",
    "Euler",
    "ExitProbability",
    "ExplicitSRK",
    "Exponential",
    "Field",
    "Fit",
    "Gauss",
    "GrowthBound",
    "Guess",
    "Heun",
    "ImplicitMidpoint",
    "IncrementBound",
    "Initial",
    "Integral",
    "Linear",
    "LogODE",
    "MomentLoss",
    "MultiPoint",
    "Newton",
    "Normal",
    "Observations",
    "PerPath",
    "Periodic",
    "Posterior",
    "Probability",
    "Problem",
    "R3",
    "RESULTS",
    "SRA1",
    "Solution",
    "SolverWarning",
    "StopLoss",
    "Sweep",
    "Tableau",
    "TwoPoint",
    "Uniform",
    "Unknown",
    "at_fold",
    "calibrate",
    "condition",
    "draw",
    "error_estimate",
    "expectation",
    "follow",
    "grid",
    "log_likelihood",
    "probability",
    "simulate",
    "solve",
    "solve_all",
    "solve_batch",
]


def __getattr__(name: str) -> ModuleType:
    # Loaded on first use, since `plot` needs Matplotlib and all three build on the names above.
    if name in ("baselines", "examples", "plot"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
