"""Harvest policies from the extended HJB system, and the seasons that they lead to."""

from ayujax.harvest._advice._advise import advise
from ayujax.harvest._advice._draws import solve_draws
from ayujax.harvest._advice._rule import best_rule
from ayujax.harvest._advice._sensitivity import sensitivity
from ayujax.harvest._advice._trade_off import eta_for, trade_off
from ayujax.harvest._problem._fishery import Fishery
from ayujax.harvest._problem._stock import Stock
from ayujax.harvest._problem._utilities import CustomUtility, ExponentialUtility, PowerUtility
from ayujax.harvest._scheme._policy import Policy
from ayujax.harvest._scheme._simulate import ConstantEffort, simulate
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
    "sensitivity",
    "simulate",
    "solve",
    "solve_draws",
    "trade_off",
]
