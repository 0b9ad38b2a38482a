"""The public field data that tests and benchmarks use. It is not ours to redistribute."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

FOLDER = Path(os.environ.get("AYUJAX_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def path(name):
    if not FOLDER.is_dir():
        message = (
            f"No field data in {FOLDER}. Set AYUJAX_TEST_DATA; docs/architecture.md lists the "
            "GitHub repositories that publish the files (fishR-Core-Team/FSAdata and others)."
        )
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(message)
    return FOLDER / name


def size_at_age(name, age, size, where=None):
    table = pd.read_csv(path(f"size_at_age/{name}.csv"))
    table = (table.query(where) if where else table)[[age, size]].dropna()
    return table[age].to_numpy(float), table[size].to_numpy(float)


# File, age, size, rows, and (a, centimetres per unit, b) of Table 2 of Renner-Martin et al. (2019).
PUTTER_SETS = {
    "1": ("TroutBR", "age", "tl", "species == 'Brown'", (0.01127, 2.54, 2.96)),
    "2": ("Cabezon", "age", "length", None, (0.02914, 1, 3)),
    "3": ("FWDrumLE1", "age", "tl", None, (0.0483, 0.1, 3)),
    "4": ("SiscowetMI2004", "age", "wgt", "sex == 'M'", (1, 1, 1)),
    "5": ("SiscowetMI2004", "age", "wgt", "sex == 'F'", (1, 1, 1)),
    "6": ("TroutBR", "age", "tl", "species == 'Rainbow'", (0.0101, 2.54, 3.063)),
    "7": ("RockBassLO1", "age", "tl", None, (0.0314, 0.1, 2.923)),
    "8": ("RWhitefishAI", "age", "tl", None, (0.00885, 2.54, 3.223)),
    "9": ("SMBassWB", "agecap", "lencap", None, (0.00469, 0.1, 3.2)),
    "10": ("StripedBass2", "age", "tl", None, (0.00945, 2.54, 2.907)),
    "15": ("WalleyeRL", "agecap", "lencap", None, (0.02914, 0.1, 3.008)),
    "female": ("sablefish", "age", "weight", "Sex == 'Female'", (1, 1, 1)),
    "male": ("sablefish", "age", "weight", "Sex == 'Male'", (1, 1, 1)),
}


def mass_at_age(key):
    *source, (a, centimetres, b) = PUTTER_SETS[key]
    age, size = size_at_age(*source)
    return age, a * (centimetres * size) ** b


def nist(name):
    """x, y, certified estimates and certified standard errors."""
    lines = path(f"nist/{name}.dat").read_text().splitlines()
    certified = np.array([line.split()[-2:] for line in lines[40:46] if " = " in line], float)
    y, x = np.loadtxt(lines[60:]).T
    return x, y, *certified.T


def case(name):
    """An invented file that a release once got wrong."""
    return Path(__file__).parent / "cases" / f"{name}.csv"
