"""Ages, units and years as people write them, and output that cannot be written as it should."""

import errno
import io
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from ayujax.report._output import _images
from tests import data

GROWTH = "--age age --length length --model von-bertalanffy --json"


def test_a_season_is_a_year_long_though_ages_are_in_months(ayujax):
    def somers(t, Linf, K, t0, C, ts):
        lead = C * (np.sin(2 * np.pi * (t - ts)) - np.sin(2 * np.pi * (t0 - ts))) / (2 * np.pi)
        return -Linf * np.expm1(-K * (t - t0 + lead))

    fish = pd.read_csv(file := data.case("somers_months"))
    expected, _ = optimize.curve_fit(somers, fish.months / 12, fish.length, (90, 0.5, 0, 0.9, 0.2))
    options = "--age months --length length --model somers --unit months=months --json"
    found = ayujax("growth", file, options).json["fits"][0]["parameters"]
    assert [found[k] for k in ("Linf", "K", "t0", "C", "ts")] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "options", "Linf"),
    [("age_plus_all", "", 40.97), ("backcalc_wide", "--across age length", 401.12)],
)
def test_ages_with_plus_signs_or_in_headers(ayujax, name, options, Linf):
    (fit,) = ayujax("growth", data.case(name), GROWTH, options).json["fits"]
    assert fit["parameters"]["Linf"] == pytest.approx(Linf, abs=0.005)


def test_numbered_headers_bring_the_option_that_reads_them(ayujax):
    assert ayujax("growth", data.case("backcalc_wide"), GROWTH).refused("--across age length")


def test_tags_of_the_1960s_and_a_mistyped_year(ayujax, tmp_path):
    (tmp_path / "x.csv").write_text(data.case("tags_1960s").read_text() + "50,55,1/2/68,1/2/2069\n")
    options = "--released L1 --recaptured L2 --from out --to back --model fabens --json"
    found = ayujax("tags", tmp_path / "x.csv", options).json
    assert [item["lines"] for item in found["input"]["left_out"]] == [[122]]
    fitted = found["fits"][0]["parameters"]
    assert (fitted["Linf"], fitted["K"]) == pytest.approx((81.06, 0.286), rel=1e-3)


def test_a_label_that_no_font_has_is_a_warning(ayujax, tmp_path, monkeypatch):
    monkeypatch.setattr(_images, "_fonts", lambda: ["DejaVu Sans"])
    options = data.case("age_plus_all"), GROWTH, "--out", tmp_path
    assert ayujax("growth", *options, "--unit age=歳").err.count("No installed font has") == 1
    assert "installed font" not in ayujax("growth", *options, "--unit age=años").err


def test_a_full_disk_is_one_message(ayujax, monkeypatch):
    class Full(io.StringIO):
        def write(self, text):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(sys, "stdout", Full())
    assert ayujax("growth", data.case("age_plus_all"), GROWTH).refused("No space left on device")
