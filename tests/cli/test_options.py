"""Options that are given twice."""

import click
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from ayujax.cli._main import ayujax as commands
from tests import data


def every_command(group=commands, path=()):
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from every_command(command, (*path, name))
        else:
            yield " ".join((*path, name)), command


def test_every_option_that_holds_one_value_is_refused_twice(ayujax):
    refused = 0
    for name, command in every_command():
        for option in command.params:
            if isinstance(option, click.Option) and not (option.multiple or option.is_flag):
                flag = option.opts[0]
                run = ayujax(name, flag, "1 " * option.nargs, flag, "2 " * option.nargs)
                assert run.refused(f"{flag} was given 2 times"), (name, flag)
                refused += 1
    assert refused > 100


@pytest.mark.parametrize("flag", ["--fix", "--bound", "--prior", "--unit"])
def test_a_name_takes_one_value(ayujax, flag):
    assert ayujax("growth", flag, "K=1", flag, "t0=0", f"{flag}=K=2").refused("names K more than")


def test_by_twice_groups_by_both_columns(ayujax, tmp_path):
    file = tmp_path / "fish.csv"
    file.write_text(data.case("two_groupings").read_text() + "north,,3,40\n")
    options = "--age age --length length --by lake --by sex --model von-bertalanffy --json"
    found = ayujax("growth", file, options).json
    assert [item["lines"] for item in found["input"]["left_out"]] == [[242]]
    expected = {
        ", ".join(labels): optimize.curve_fit(
            lambda t, Linf, K, t0: -Linf * np.expm1(-K * (t - t0)), f.age, f.length, (55, 0.3, 0)
        )[0][0]
        for labels, f in pd.read_csv(file).groupby(["lake", "sex"])
    }
    assert len(expected) == 4
    fitted = {fit["group"]: fit["parameters"]["Linf"] for fit in found["fits"]}
    assert fitted == pytest.approx(expected, rel=1e-4)
