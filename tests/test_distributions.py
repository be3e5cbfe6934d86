"""Each size distribution against SciPy's: its density and both tails, far out and outside its support too."""

import numpy as np
import pytest
from twin import DISTRIBUTIONS

import ipmfast
from ipmfast.language.distributions import FAMILIES, forms
from ipmfast.language.functions import evaluate
from ipmfast.language.graph import X, node

ARGUMENTS = {
    "normal": (2, 0.5),
    "lognormal": (0.5, 0.4),
    "gamma": (4, 0.5),
    "beta": (2, 3, -1, 6),
    "student_t": (2, 0.5, 5),
    "skew_normal": (2, 1, 0.5),
    "exponential": (0.7,),
    "uniform": (1, 3),
    "weibull": (2.5, 2),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_forms_are_those_of_scipy(name):
    sizes = np.linspace(-2.05, 9, 40)
    ours = forms(node(name, *ARGUMENTS[name]), X)
    theirs = DISTRIBUTIONS[name](*ARGUMENTS[name])
    error_of_scipy = 1e-13 if name == "skew_normal" else 0  # it integrates that one's tails numerically
    for form, expected in ((ours.density, theirs.pdf), (ours.below, theirs.cdf), (ours.above, theirs.sf)):
        np.testing.assert_allclose(evaluate(form, {"x": sizes}), expected(sizes), rtol=1e-9, atol=error_of_scipy)


@pytest.mark.parametrize("name", FAMILIES)
def test_arguments_that_must_be_positive_are_named(name):
    zeros = ", ".join("0" * len(ARGUMENTS[name]))
    model = ipmfast.Model(
        states={"p": {"domain": [0, 5]}},
        transitions=[{"from": "p", "to": "p", "kind": "survival", "rate": 0.5, "size": f"{name}({zeros})"}],
    )
    with pytest.raises(ipmfast.InputError, match=rf"of {name}\(\) .* must be above 0"):
        model.discretize()
