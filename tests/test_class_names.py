"""Classes that have names: tables by those names, and the slips of taking a name for a number."""

import numpy as np
import pytest

import ipmfast
from ipmfast import InputError

SITES = {"site": {"classes": ["dry", "wet"]}}


def birds(traits=SITES, initial=1, **of_births):
    within = {"from": "birds", "to": "birds"}
    births = {"rate": "x == 1", "size": "juvenile", "becomes": {key: key for key in traits}, **of_births}
    return ipmfast.Model(
        parameters={"chicks": [1.5, 0.6], "growth": 0.25},
        states={"birds": {"classes": ["juvenile", "adult"], "traits": traits, "initial": initial}},
        observables={"in_the_wet": {"birds": {"wet": 1}}},
        transitions=[
            {**within, "kind": "survival", "rate": 0.5, "size": {"juvenile": "1 - growth", "adult": "growth"}},
            {**within, "kind": "reproduction", **births},
        ],
    )


def deer(initial=1, traits=None, **of_survivors):
    traits = traits or {"sex": {"classes": ["female", "male"]}}
    survivors = {"from": "deer", "to": "deer", "kind": "survival", "rate": 0.5, "size": "normal(3, 0.4)"}
    return ipmfast.Model(
        states={"deer": {"domain": [0, 6], "mesh": 30, "traits": traits, "initial": initial}},
        transitions=[survivors | of_survivors],
    )


@pytest.mark.parametrize(
    "rate",
    [
        {"adult": {"dry": 1.5, "wet": 0.6}},
        {"dry": {"adult": "chicks[0]"}, "wet": [0, 0.6]},
        {"adult": "[1.5, 0.6][site]"},
        lambda x, site, chicks: (x == 1) * chicks[site.astype(int)],
    ],
)
def test_tables_by_name_give_the_matrix_written_by_hand(rate):
    by_hand = np.kron(np.eye(2), [[0.375, 0.375], [0.125, 0.125]]) + np.kron(np.diag([1.5, 0.6]), [[0, 1], [0, 0]])
    np.testing.assert_allclose(birds(rate=rate).discretize().K, by_hand, rtol=1e-14)


def test_a_start_and_a_weight_by_class_are_kept_in_a_run_file(tmp_path):
    system = birds(initial={"dry": {"adult": 3}}).discretize()
    assert system.simulate(1)["birds"][0, 0].tolist() == [[0, 3], [0, 0]]
    system.simulate(1, start={"wet": {"juvenile": 5}}, output=tmp_path / "run.h5")
    run = ipmfast.resume(tmp_path / "run.h5", steps=2)
    assert run["birds"][0, 0].tolist() == [[0, 0], [5, 0]]
    assert run["in_the_wet"][:, 0] == pytest.approx([5, 2.5, 1.875])


@pytest.mark.filterwarnings("ignore:.*nobody ever reproduces")
@pytest.mark.parametrize("start", [{"male": "8 * normal(3, 0.4)"}, {"deer": {"male": "8 * normal(3, 0.4)"}}])
def test_a_start_by_sex(start):
    run = deer().discretize().simulate(1, start=start)
    assert (run["deer"][0, 0] * run["deer_weight"]).sum(axis=1) == pytest.approx([0, 8])


def test_the_model_lists_the_names():
    assert birds().stages == {"birds_site": ["dry", "wet"], "birds": ["juvenile", "adult"]}


QUALITY = {"q": {"domain": [-2, 2], "mesh": 10}}
SLIPS = {
    'compares a class with "male".* sex == 1': lambda: deer(rate=lambda x, sex: 0.8 - 0.1 * (sex == "male")),
    'compares a class with "female"': lambda: deer(rate=lambda x, sex: 0.7 if x > 4 and sex != "female" else 0.8),
    'compares a class with "adult".* x == 1': lambda: birds(rate=lambda x: np.where(x == "adult", 1, 0)),
    'compares a class with "M"': lambda: deer(initial=lambda x, sex: np.interp(x, [0, 6], [1, 2]) * (sex == "M")),
    r'"male" is a class of sex; .*\(sex == 1\)': lambda: deer(rate="0.5 * (sex == male)"),
    r'"female" is a class of sex; .*\(sex == 0\)': lambda: deer(rate="0.5 * (sex == 'female')"),
    '"adult" is a stage; write its number': lambda: birds(rate="x == adult"),
    "sex is never 2, since its classes count from 0 to 1": lambda: deer(rate="0.8 - 0.1 * (sex == 2)"),
    "sex is never 3": lambda: deer(rate=lambda sex: 0.5 * (3 != sex)),  # noqa: SIM300
    'unknown class "Male"; did you mean "male"': lambda: deer(becomes={"sex": "Male"}),
    'unknown class "femal"; did you mean "female"': lambda: deer(initial={"femal": 1}),
    "write a transition for each": lambda: deer(becomes={"sex": {"female": 0.5, "male": 0.5}}),
    'goes to every stage.*size = "juvenile"': lambda: birds(size=0),
    "index a list": lambda: deer(rate=[0.8, 0.7]),
    "put one inside another": lambda: birds(rate={"dry": 1, "adult": 1}),
    '"wet" is a class of both site and born': lambda: birds(traits={**SITES, "born": SITES["site"]}),
    "as in classes = 3": lambda: deer(traits={"age": {"classes": [1, 2, 3]}}),
    "write keeps_size = true": lambda: deer(size="x"),
    r"both are over the size.*density\(q, ": lambda: deer("9 * normal(3, 0.4) * normal(0, 0.5)", QUALITY),
    "to force it, make it a parameter": lambda: birds().discretize().simulate(1, {"chicks[0]": "uniform(1, 2)"}),
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_is_named(message):
    with pytest.raises(InputError, match=message):
        SLIPS[message]()


def test_plots_tell_like_transitions_apart_and_name_only_the_traits_drawn():
    parts = deer().parts
    parts["states"] = {"fawns": {"domain": [0, 6], "mesh": 30}, **parts["states"]}
    births = {"from": "deer", "to": "fawns", "kind": "reproduction", "rate": 1}
    parts["transitions"] += [
        {**births, "size": "normal(2, 0.4)"},
        {**births, "size": "normal(3, 0.4)"},
        {**parts["transitions"][0], "from": "fawns", "becomes": {"sex": "female"}},
    ]
    with pytest.warns(ipmfast.ModelWarning, match='no birth ever leads to deer of sex "male"'):
        analysis = ipmfast.Model(**parts).discretize().analyze()
    panels = analysis.plot("rates", "size of offspring").figure.axes
    assert [panel.get_title() for panel in panels] == ["transition 2", "transition 3"]
    assert analysis.plot("elasticity", "fawns").figure.axes[-1].get_ylabel() == "elasticity of lambda"
    assert analysis.plot("elasticity", "deer").figure.axes[-1].get_ylabel().endswith("over all values of sex")
