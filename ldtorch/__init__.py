"""Rare events in PyTorch: how a system under small noise reaches an extreme or switches state, and how likely it is."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:  # this is the list of public names; at run time each is imported when it is first used
    from ldtorch import examples, plot
    from ldtorch.equilibria.cycles.find import find_cycle
    from ldtorch.equilibria.cycles.loops import Cycle
    from ldtorch.equilibria.search import FixedPoint, find_fixed_points
    from ldtorch.errors import AccuracyWarning, ConvergenceError, InputError, PerformanceWarning
    from ldtorch.fluctuations.expansion.determinant import Determinant
    from ldtorch.fluctuations.expansion.modes import Fluctuations, find_fluctuations
    from ldtorch.fluctuations.expansion.routes import Riccati
    from ldtorch.fluctuations.tails.tail import TailProbability, tail_probability
    from ldtorch.fluctuations.waiting.exits import ExitTime, exit_time
    from ldtorch.fluctuations.waiting.transition_time import TransitionTime, transition_time
    from ldtorch.instantons.batch_result import InstantonBatch
    from ldtorch.instantons.control import Control, Rollout
    from ldtorch.instantons.find import find_instanton
    from ldtorch.instantons.grid_study import GridStudy, refine_grid
    from ldtorch.instantons.rate_function import RateFunction, rate_function
    from ldtorch.instantons.result import Instanton, RouteSearch
    from ldtorch.instantons.solver.methods import CG, LBFGS, ForwardBackward, Newton
    from ldtorch.models.ensemble import Ensemble
    from ldtorch.models.fields.grid import Grid
    from ldtorch.models.fields.spde import SPDE
    from ldtorch.models.fields.spectral_term import SpectralTerm
    from ldtorch.models.hamiltonian import Hamiltonian
    from ldtorch.models.laws.field import GaussianField
    from ldtorch.models.laws.generating import GeneratingFunction
    from ldtorch.models.maps import Map
    from ldtorch.models.network import ReactionNetwork
    from ldtorch.models.parameters import RandomParameters
    from ldtorch.models.sde import SDE
    from ldtorch.models.simulator import Simulator
    from ldtorch.problems.currents import Current
    from ldtorch.problems.observables import FirstPassage, NoiseIntegral, TimeIntegral, TimeMaximum, TimeMinimum
    from ldtorch.problems.problem import Problem
    from ldtorch.runtime.job import torchrun_group
    from ldtorch.runtime.storage import load, save
    from ldtorch.sampling.estimators.auto import AutoSampling
    from ldtorch.sampling.estimators.cloning import Cloning
    from ldtorch.sampling.estimators.committor import committor
    from ldtorch.sampling.estimators.estimate import estimate
    from ldtorch.sampling.estimators.exit_time import SampledExitTime, sample_exit_time
    from ldtorch.sampling.estimators.independent import Importance, MonteCarlo
    from ldtorch.sampling.estimators.paths import Paths
    from ldtorch.sampling.estimators.quantile import Quantile, quantile
    from ldtorch.sampling.estimators.result import Estimate
    from ldtorch.sampling.estimators.simulate import simulate
    from ldtorch.sampling.estimators.splitting import Splitting
    from ldtorch.sampling.estimators.training import GuideLoss, fit_guide
    from ldtorch.sampling.scgf.result import SCGF
    from ldtorch.sampling.scgf.scgf import scgf
    from ldtorch.transitions.find import find_transition
    from ldtorch.transitions.graph import TransitionGraph, transition_graph
    from ldtorch.transitions.landscape import quasipotential
    from ldtorch.transitions.methods import GMAM, MAM, ControlMethod, StringMethod
    from ldtorch.transitions.result import Transition
else:
    from ldtorch._lazy import attach

    __getattr__, __dir__ = attach(__name__, __file__)

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "AutoSampling",
    "CG",
    "Cloning",
    "Control",
    "ControlMethod",
    "ConvergenceError",
    "Current",
    "Determinant",
    "Ensemble",
    "Estimate",
    "ExitTime",
    "FirstPassage",
    "FixedPoint",
    "Cycle",
    "find_cycle",
    "Fluctuations",
    "ForwardBackward",
    "GMAM",
    "GaussianField",
    "GeneratingFunction",
    "Grid",
    "GridStudy",
    "GuideLoss",
    "Hamiltonian",
    "Importance",
    "InputError",
    "Instanton",
    "InstantonBatch",
    "LBFGS",
    "MAM",
    "Map",
    "MonteCarlo",
    "Newton",
    "NoiseIntegral",
    "Paths",
    "PerformanceWarning",
    "Problem",
    "Quantile",
    "RandomParameters",
    "RateFunction",
    "ReactionNetwork",
    "Riccati",
    "Rollout",
    "RouteSearch",
    "SCGF",
    "SDE",
    "SPDE",
    "SampledExitTime",
    "Simulator",
    "SpectralTerm",
    "Splitting",
    "StringMethod",
    "TailProbability",
    "TimeIntegral",
    "TimeMaximum",
    "TimeMinimum",
    "Transition",
    "TransitionGraph",
    "TransitionTime",
    "committor",
    "estimate",
    "exit_time",
    "find_fixed_points",
    "find_fluctuations",
    "find_instanton",
    "find_transition",
    "fit_guide",
    "load",
    "quantile",
    "quasipotential",
    "rate_function",
    "refine_grid",
    "sample_exit_time",
    "save",
    "scgf",
    "simulate",
    "tail_probability",
    "torchrun_group",
    "transition_graph",
    "transition_time",
    "examples",
    "plot",
]
