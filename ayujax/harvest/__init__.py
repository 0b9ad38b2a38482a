"""Harvest policies from the extended HJB system, and the seasons that they lead to."""

from ayujax.harvest._fishery import Fishery
from ayujax.harvest._manager import eta_for, trade_off
from ayujax.harvest._policy import Policy
from ayujax.harvest._season import ConstantEffort, simulate
from ayujax.harvest._solve import solve
from ayujax.harvest._uncertain import solve_draws
from ayujax.harvest._utilities import CustomUtility, ExponentialUtility, PowerUtility

__all__ = [
    "ConstantEffort",
    "CustomUtility",
    "ExponentialUtility",
    "Fishery",
    "Policy",
    "PowerUtility",
    "eta_for",
    "simulate",
    "solve",
    "solve_draws",
    "trade_off",
]
