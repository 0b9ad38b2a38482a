"""Harvest policies for one season of a stock that grows in weight and does not reproduce.

Describe the season as a `Fishery`. `solve` gives the equilibrium policy of the extended
Hamilton–Jacobi–Bellman (HJB) system, `evaluate` the results of any other rule, and `simulate` the
seasons that either leads to. `advise` adds intervals, a simple rule and sensitivities. Time is in
days, stocks are in fish, and biomass is in the cohort's unit of weight.

To read the code, start with the model in `_problem/_fishery.py`. `_grid` chooses the stocks on
which it is solved, `_scheme` solves and simulates it, and `_advice` answers a manager's questions
by solving it many times.
"""

from ayujax.harvest._advice._advise import advise
from ayujax.harvest._advice._draws import solve_draws
from ayujax.harvest._advice._rule import best_rule
from ayujax.harvest._advice._sensitivity import sensitivity
from ayujax.harvest._advice._trade_off import eta_for, trade_off
from ayujax.harvest._problem._fishery import Fishery
from ayujax.harvest._problem._stock import Stock
from ayujax.harvest._problem._utilities import CustomUtility, ExponentialUtility, PowerUtility
from ayujax.harvest._scheme._evaluate import evaluate
from ayujax.harvest._scheme._policy import Policy
from ayujax.harvest._scheme._rules import ConstantEffort
from ayujax.harvest._scheme._simulate import simulate
from ayujax.harvest._scheme._solve import solve

__all__ = [
    "ConstantEffort",
    "CustomUtility",
    "ExponentialUtility",
    "Fishery",
    "Policy",
    "PowerUtility",
    "Stock",
    "advise",
    "best_rule",
    "eta_for",
    "evaluate",
    "sensitivity",
    "simulate",
    "solve",
    "solve_draws",
    "trade_off",
]
