"""Harvest policies from the extended HJB system, and the seasons that they lead to."""

from ayujax.harvest._advice import advise
from ayujax.harvest._fishery import Fishery
from ayujax.harvest._manager import eta_for, trade_off
from ayujax.harvest._policy import Policy
from ayujax.harvest._rule import best_rule
from ayujax.harvest._season import ConstantEffort, simulate
from ayujax.harvest._sensitivity import sensitivity
from ayujax.harvest._solve import solve
from ayujax.harvest._stock import Stock
from ayujax.harvest._uncertain import solve_draws
from ayujax.harvest._utilities import CustomUtility, ExponentialUtility, PowerUtility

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
    "sensitivity",
    "simulate",
    "solve",
    "solve_draws",
    "trade_off",
]
