"""The compiled routines against NumPy and SciPy."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from ipmfast.discrete.assembler import Assembler
from ipmfast.discrete.mesh import Axis
from ipmfast.forcing.sampling import as_normal
from ipmfast.kernels import arithmetic, draws, instructions
from ipmfast.language.functions import ARITHMETIC, evaluate, finish
from ipmfast.language.graph import name
from ipmfast.language.parser import parse


@numba.njit
def run_arithmetic(program):
    return arithmetic.run_arithmetic(arithmetic.machine_for(program), 0, len(program.code), 0)


def on_machine(text, x, p):
    """The machine's values and NumPy's, with p varying so that nothing is computed ahead."""
    expr, program = finish(parse(text, ARITHMETIC), {}), Assembler({}, {"p"})
    program.bind(name("p"), program.constant(float(p)))
    slot = program.place(expr, {"x": Axis(x, np.ones(len(x)))})
    space = program.workspace()
    assert run_arithmetic(space.program) == instructions.OK
    return space.memory[slot.offset : slot.offset + min(slot.length, len(x))], evaluate(expr, {"x": x, "p": float(p)})


@pytest.mark.parametrize("function", [key for key, arities in ARITHMETIC.items() if arities == (1,)])
def test_each_function(function):
    x = np.r_[np.linspace(-30, 30, 1001), np.geomspace(1e-300, 700, 200), np.nan]
    for text in (f"{function}(x * p)", f"{function}(p / 3)"):
        ours, theirs = on_machine(text, x, 1)
        np.testing.assert_allclose(
            ours, theirs, rtol=2e-13 if function in ("pnorm", "lgamma") else 1e-15, atol=1e-15 * (function == "lgamma")
        )


def test_exp_over_its_whole_range():
    x = np.r_[np.linspace(-706, 709.7, 100_001), 0]
    np.testing.assert_allclose(*on_machine("exp(x * p)", x, 1), rtol=7e-16)
    assert on_machine("exp(x * p)", np.array([-np.inf, -800, 0, 800, np.inf]), 1)[0].tolist() == [
        0,
        0,
        1,
        np.inf,
        np.inf,
    ]


LEAVES = st.sampled_from(["x", "p", "2", "0.5", "0", "[3, 4, 5][p]", "[[1, 2], [3, 4]][x > 0, p]"])
EXPRESSIONS = st.recursive(
    LEAVES,
    lambda inner: (
        st.builds(
            "({} {} {})".format,
            inner,
            st.sampled_from(["+", "-", "*", "/", "<", ">=", "==", "!=", "&", "|", "%", "//"]),
            inner,
        )
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner)
        | st.builds("where({}, {}, -{})".format, inner, inner, inner)
    ),
    max_leaves=10,
)


@given(EXPRESSIONS, st.integers(-1, 3))
def test_random_expressions(text, p):
    ours, theirs = on_machine(text, np.linspace(-2, 2, 13), p)
    np.testing.assert_allclose(np.abs(ours), np.abs(theirs), rtol=1e-15)
    assert (np.isinf(ours) | ~(ours * theirs < 0)).all()


def philox(counter, key):
    (a, b, c, d), (p, q) = counter, key
    for _ in range(10):
        first, second = a * 0xD2511F53, c * 0xCD9E8D57
        a, b, c, d = second >> 32 ^ b ^ p, second & 0xFFFFFFFF, first >> 32 ^ d ^ q, first & 0xFFFFFFFF
        p, q = (p + 0x9E3779B9) & 0xFFFFFFFF, (q + 0xBB67AE85) & 0xFFFFFFFF
    return a, b, c, d


def test_the_generator_is_philox():
    assert philox((0, 0, 0, 0), (0, 0)) == (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)  # Random123's known answer
    out, pair = np.empty((2, 74)), 2**32 - 5
    draws.uniform(0xA4093822, 0xF99F31D0, 7, pair, 0.0, 1.0, out)
    for r, i in np.ndindex(2, 37):
        a, b, c, d = philox(((pair + i) % 2**32, (pair + i) >> 32, 7 + r, 0), (0xA4093822, 0xF99F31D0))
        assert out[r, 2 * i : 2 * i + 2].tolist() == [
            ((high << 20 | low >> 12) + 0.5) / 2**52 for high, low in ((a, b), (c, d))
        ]


def test_the_normal_quantile():
    shares = np.r_[np.geomspace(2.0**-53, 0.49, 2000), 1 - np.geomspace(2.0**-53, 0.49, 2000)]
    out = as_normal(shares.copy())
    np.testing.assert_allclose(out, special.ndtri(shares), rtol=3e-15)
