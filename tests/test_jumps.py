"""A parameter that moves a jump has no sensitivity on a mesh, however the jump is written."""

import math

import numpy as np
import pytest
from helpers import quiet
from scipy.stats import norm, uniform

import ipmfast

pytestmark = quiet


def sensitivities(seeds, size="normal(1.5 + 0.7 * x, 0.6)", recruits="normal(2, 0.5)", cells=100, rule="midpoint"):
    model = ipmfast.Model(
        parameters={"m": 4.03, "k": 0.1, "clutch": 3, "table": [0.1, 0.3, 0.6], "ends": [2.02, 6.03]},
        states={"p": {"domain": [0, 10], "initial": "1"}},
        rates={"past": "x - m"},
        transitions=[
            {"from": "p", "to": "p", "kind": "survival", "rate": "logistic(0.3 * x)", "size": size},
            {"from": "p", "to": "p", "kind": "reproduction", "rate": seeds, "size": recruits},
        ],
    )
    return model.discretize(cells, rule).analyze().sensitivity().sensitivity["growth_rate"]


MOVED_BY_M = {
    "if": {"seeds": lambda x, m, k: k * x if x > m else 0},
    "small, on a steep slope": {"seeds": lambda x, m, k: k * math.exp(x / 3) + (1e-4 if x > m else 0)},
    "downwards, against the slope": {"seeds": lambda x, m, k: k * x - (1e-3 if x > m else 0)},
    "among fixed jumps": {"seeds": lambda x, m, k: k * int(5 * x) / 5 + (1e-3 if x > m else 0)},
    "through a rate": {"seeds": lambda past, k: k if past > 0 else 0},
    "digitize": {"seeds": lambda x, m, k: k * np.digitize(x, [m, 8])},
    "beside a spline": {"seeds": lambda x, m, k: np.where(x > m, k * np.interp(x, [0, 10], [1, 9]), 0)},
    "floor": {"seeds": "k * floor(x / m)"},
    "look-up": {"seeds": "k * table[floor(x / m)]"},
    "a distribution function": {"seeds": "k * x * (pnorm(x - m) > 0.5)"},
    "in an integral": {"seeds": "k * x * integral(x > m) / 5"},
    "a slot between cells": {"seeds": "k * x + (abs(x - m + 0.03) < 0.02)"},
    "narrow growth": {"seeds": "k * x", "size": "normal(1.5 + 0.7 * x + 0.03 * (x > m), 0.01)", "cells": 600},
    "a distribution's end": {"seeds": "k * x", "recruits": "uniform(1, m)"},
    "that end in SciPy": {"seeds": "k * x", "recruits": lambda x_next, m: uniform.pdf(x_next, 1, m - 1)},
    "in a kernel": {"seeds": "k * x", "size": lambda x, x_next, m: uniform.pdf(x_next, 0.5 * x, m)},
    "galerkin": {"seeds": lambda x, m, k: k * x if x > m else 0, "cells": 20, "rule": "galerkin"},
}


@pytest.mark.parametrize("kind", MOVED_BY_M)
def test_only_the_parameter_that_moves_a_jump_has_nan(kind):
    found = sensitivities(**MOVED_BY_M[kind])
    assert np.isnan(found["m"])
    assert found["k"] > 0


def test_the_entries_of_a_list_may_move_a_jump():
    found = sensitivities(lambda x, ends, k: k if x > ends[1] - ends[0] else 0)
    assert np.isnan([found["ends[0]"], found["ends[1]"]]).all()


@pytest.mark.parametrize("seeds", ["k * floor(clutch)", lambda x, k, clutch: k * int(clutch)])
def test_a_parameter_at_its_own_jump_has_nan(seeds):
    found = sensitivities(seeds)
    assert np.isnan(found["clutch"])
    assert found["k"] > 0


@pytest.mark.parametrize(
    "function, text",
    [
        (lambda x, m, k: k * (x - m) if x > m else 0, "k * max(x - m, 0)"),
        (lambda x, m, k: k * m if x > 3 else 0, "k * m * (x > 3)"),
        (lambda x, m, k: k * norm.cdf(x, m, 0.2), "k * pnorm((x - m) / 0.2)"),
    ],
)
def test_a_kink_a_fixed_jump_or_a_steep_rise_keeps_its_sensitivity(function, text):
    expected = sensitivities(text)
    assert expected["m"] != 0
    assert sensitivities(function) == pytest.approx(expected, rel=1e-6)
