"""Differentiable stochastic boundary value problems in JAX, by adaptive multiple shooting."""

import importlib
from types import ModuleType

from ._args import Normal, PerPath, Unknown
from ._batch.ensemble import Ensemble
from ._batch.simulate import simulate
from ._boundary import AbstractBoundary, Initial, Integral, Linear, MultiPoint, Periodic, TwoPoint
from ._brownian import BrownianPath
from ._calibration.calibrate import Fit, calibrate
from ._calibration.losses import EnergyLoss, MomentLoss
from ._error_estimate import error_estimate
from ._grid import grid
from ._inference.condition import condition
from ._inference.observations import Observations
from ._inference.posterior import Posterior
from ._multilevel.estimate import Estimate
from ._multilevel.expectation import expectation
from ._problem import Guess, Problem
from ._results import RESULTS
from ._shooting.segmentation import (
    AbstractSegmentation,
    ExitProbability,
    GrowthBound,
    IncrementBound,
    StopLoss,
    Uniform,
)
from ._shooting.tolerance import Newton
from ._solution import Solution
from ._solve import solve, solve_batch
from ._steppers.base import AbstractStepper
from ._steppers.dopri5 import Dopri5
from ._steppers.euler import Euler
from ._steppers.gauss import Gauss, ImplicitMidpoint
from ._steppers.log_ode import LogODE
from ._steppers.runge_kutta import R3, ExplicitSRK, Heun, Tableau
from ._steppers.sra1 import SRA1

__version__ = "0.1.0"

__all__ = [
    "AbstractBoundary",
    "AbstractSegmentation",
    "AbstractStepper",
    "BrownianPath",
    "Dopri5",
    "EnergyLoss",
    "Ensemble",
    "Estimate",
    "Euler",
    "ExitProbability",
    "ExplicitSRK",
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
    "Problem",
    "R3",
    "RESULTS",
    "SRA1",
    "Solution",
    "StopLoss",
    "Tableau",
    "TwoPoint",
    "Uniform",
    "Unknown",
    "calibrate",
    "condition",
    "error_estimate",
    "expectation",
    "grid",
    "simulate",
    "solve",
    "solve_batch",
]


def __getattr__(name: str) -> ModuleType:
    # Loaded on first use, since `plot` needs Matplotlib and all three build on the names above.
    if name in ("baselines", "examples", "plot"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
