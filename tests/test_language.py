"""The expression language and the model reader: right on good text, and clear and quick on any other."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import quiet, variant
from hypothesis import given, settings
from hypothesis import strategies as st

import ipmfast
from ipmfast import InputError
from ipmfast.language.functions import ARITHMETIC, evaluate, finish
from ipmfast.language.parser import parse

EVERY_PART = (Path(__file__).parent / "formats/model-1.toml").read_text()


def value(text):
    return evaluate(finish(parse(text, ARITHMETIC), {}), {"lambda": 3.0, "größe": 2.0})


def with_rate(text):
    return variant("soay", lambda parts: parts["rates"].update(breeding=text))


@pytest.mark.parametrize(
    "text, expected",
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2 * 3^2", 18),
        ("2**-1 * 4", 2),
        ("8 / 4 / 2", 1),
        ("1 - 2 - 3", -4),
        ("-7 % 3", 2),
        ("7 // 2", 3),
        ("1 < 2 & 3 >= 3 | 0", 1),
        ("lambda * größe", 6),
        ("1e-3 + .5", 0.501),
        ("[[1, 2], [3, 1/4]][1][1]", 0.25),
        ("max(1, 5, 2) \u2212 pi", 5 - math.pi),
        ("where(0, log(-1), 2)", 2),
        ("+".join(["1"] * 5000), 5000),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text, message",
    [
        ("9**9**9", "too large"),
        ("1e999", "too large"),
        ("(" * 5000 + "1" + ")" * 5000, "nests more than 64"),
        ("-" * 5000 + "1", "nests more than 64"),
        ("x^" * 5000 + "x", "nests"),
        ("1+" * 10**6, "the limit is"),
        ("x.real", 'has "."'),
        ("__import__('os')", "unknown function"),
        ("eval(x)", "unknown function"),
        ("exp(1)(2)", 'has "\\("'),
        ("lambda: 1", "an operator"),
        ("[y for y in x]", "where"),
        ("x[0]", "not a list"),
        ("[1, 2] * x", "is a list"),
        ("2 x", "an operator such as"),
        ("exp(1, 2)", "takes 1 argument"),
        ("normal(mean=1, sd=2)", "by position"),
        ("0 < x < 1", "chains"),
        ("survivl", 'did you mean "survival"'),
        ("breeding", "circle"),
        ("t", "cannot use the time"),
        ("x_next", "no meaning here"),
        ("", "ends where"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        with_rate(text)


def test_rates_that_double_at_each_level_take_no_exponential_time():
    rates = {"r0": "1 + 0 * x", **{f"r{i + 1}": f"r{i} * r{i}" for i in range(200)}}
    model = variant("soay", lambda parts: parts["rates"].update(rates, breeding="logistic(-7.23 + 2.6 * x) * r200"))
    assert model.discretize(40).analyze().growth_rate == pytest.approx(1.02026, abs=1e-5)


def with_chain(length):
    rates = {"r0": "x", **{f"r{i + 1}": f"sin(r{i}) + 0.1" for i in range(length)}}
    return variant("soay", lambda parts: parts["rates"].update(rates, breeding=f"r{length} / 2"))


def test_a_long_chain_of_rates_runs():
    system = with_chain(1000).discretize(40)
    link = 1.0
    for _ in range(1000):
        link = math.sin(link) + 0.1  # it forgets where it began
    expected = with_rate(f"{link} / 2").discretize(40).simulate(3).total
    np.testing.assert_allclose(system.simulate(3).total, expected, rtol=1e-12)


def test_a_model_that_is_too_large_is_told_which_limit_it_has_passed(monkeypatch):
    for limit, message in [
        ("MOST_OPERATIONS", "an expression may have 150"),
        ("MOST_OPERATIONS_IN_MODEL", "150 different operations"),
        ("MOST_OPERATIONS_IN_USE", "wherever they are used, a model may have 150"),
    ]:
        with monkeypatch.context() as patch, pytest.raises(InputError, match=message):
            patch.setattr(f"ipmfast.definition.scope.{limit}", 150)
            with_chain(100)


def only_clear_refusals(build):
    try:
        run = build().discretize().simulate(3, seed=1)
    except InputError as error:
        assert len(str(error)) < 600 and "\n" not in str(error)
    else:
        assert not np.isnan(run.total).any() and run.total.min() >= 0


TOKENS = [
    *"+-*/^()[],.<>=&|%:;'\"\\ 019x",
    "**",
    "exp(",
    "log(",
    "normal(",
    "where(",
    "integral(",
    "density(",
    "survival",
    "x_next",
    "1e308",
    "__class__",
    "\0",
]


@quiet
@settings(max_examples=400)
@given(st.lists(st.sampled_from(TOKENS), max_size=12).map("".join) | st.text(max_size=20))
def test_any_expression_runs_or_is_refused(text):
    only_clear_refusals(lambda: with_rate(text))


VALUES = [
    "1",
    "-1",
    "0",
    "nan",
    "1e400",
    "true",
    '""',
    '"x"',
    '"plants"',
    '"1/0"',
    "[]",
    "[1]",
    "[[1], 2]",
    "[2, 1]",
    "{}",
    "{ a = 1 }",
    "[{}]",
    "1979-05-27",
    '"normal(1, 0)"',
    '"N"',
    '"shift"',
    "9" * 400,
]


@quiet
@settings(max_examples=500)
@given(st.data())
def test_any_model_file_runs_or_is_refused(tmp_path_factory, data):
    lines = EVERY_PART.splitlines()
    for _ in range(data.draw(st.integers(1, 2))):
        i = data.draw(st.sampled_from([i for i, line in enumerate(lines) if line]))
        key, changed = lines[i].split(" = ")[0].strip("[]"), data.draw(st.sampled_from(VALUES))
        options = [
            f"{key} = {changed}",
            f"{key} = {changed}",
            "",
            lines[i][:-2],
            re.sub('"[^"]*"', changed, lines[i]),
            f"[{lines[i]}]",
        ]
        lines[i] = data.draw(st.sampled_from(options))
    path = tmp_path_factory.getbasetemp() / "mutated.toml"
    path.write_text("\n".join(lines))
    only_clear_refusals(lambda: ipmfast.load(path))


@pytest.mark.parametrize(
    "text, message",
    [
        ("format = 2", "upgrade ipmfast"),
        ("name = 'a'", "format = 1"),
        ("format = 1\na = " + "[" * 9000 + "]" * 9000, "nest too deeply"),
        (EVERY_PART.replace("[rates]", "[rate]"), 'did you mean "rates"'),
        (EVERY_PART.replace("year = 0", "year = 0,5"), "line 8"),
        (EVERY_PART.replace("seeds", "total"), "records something else"),
        (EVERY_PART.replace('"none"', "\u201cnone\u201d"), "curly quotes"),
    ],
    ids=range(7),
)
def test_faults_in_a_file(text, message):
    Path("m.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=f"m.toml: .*{message}"):
        ipmfast.load("m.toml")


@given(st.text())
def test_any_text_survives_saving(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "saved.toml"
    model = variant("chinook", lambda parts: parts.update(description=text), größe=[[1, 2.5]])
    model.save(path, overwrite=True)
    assert ipmfast.load(path).parts == model.parts
