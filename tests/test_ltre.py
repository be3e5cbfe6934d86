"""LTREs against published values, and against the same sums with the twin's dense matrices."""

import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest
from helpers import command, matrix_model, quiet, to_the_digits, variant
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from twin import Twin

import ipmfast

OENOTHERA = Path(__file__).parent / "models" / "oenothera.toml"
TREATMENT = {"s0": -0.9, "g1": 0.65, "f0": -20, "b0": 0.7}
# From the functions of exactLTRE (Hernández et al. 2023), on the kernel of Ellner, Childs & Rees (2016).
CONTRIBUTIONS = {"s0": "-0.0861658816", "g1": "0.0931861946", "f0": "0.0528587235", "b0": "-0.0760814937"}
EFFECTS = {
    "s0": "-0.08548372711",
    "g1": "0.09119978387",
    "f0": "0.04119259068",
    "b0": "-0.07480105125",
    "s0 g1": "-0.00556372583",
    "s0 f0": "-0.00035856950",
    "s0 b0": "0.00525826163",
    "g1 f0": "0.02194724694",
    "g1 b0": "-0.01055236567",
    "f0 b0": "0.00343150260",
    "s0 g1 f0": "-0.00124822898",
    "s0 g1 b0": "0.00066144815",
    "s0 f0 b0": "-0.00027993642",
    "g1 f0 b0": "-0.00168341579",
    "s0 g1 f0 b0": "0.00008269991",
}


def compared(model, changes, *mesh_and_rule, **options):
    treatment = model.with_parameters(**changes)
    return ipmfast.ltre(model.discretize(*mesh_and_rule), treatment.discretize(*mesh_and_rule), **options)


@pytest.fixture(scope="module")
def oenothera():
    return compared(ipmfast.load(OENOTHERA), TREATMENT)


def test_oenothera_has_the_published_values(oenothera):
    assert [oenothera.treatment_growth_rate, oenothera.difference] == to_the_digits("1.0525342563", "-0.0161974868")
    assert [oenothera.by_kernel[key] for key in "PF"] == to_the_digits("0.1031276064", "-0.1198495385")
    assert [oenothera.contributions[name] for name in CONTRIBUTIONS] == to_the_digits(*CONTRIBUTIONS.values())
    assert [oenothera.effects[names.split()] for names in EFFECTS] == to_the_digits(*EFFECTS.values())
    assert sum(oenothera.effects.values()) == pytest.approx(oenothera.difference, abs=1e-13)
    assert oenothera.remainder == pytest.approx(-0.0161974868 - sum(map(float, CONTRIBUTIONS.values())), abs=1e-9)
    assert oenothera.remainder_by_transition == pytest.approx(-0.0161974868 - 0.1031276064 + 0.1198495385, abs=1e-9)


def test_effects_take_names_in_any_form_and_stop_at_an_order(oenothera):
    effects = oenothera.effects
    assert effects["g1", "s0"] == effects[{"s0", "g1"}] == dict(effects)["s0", "g1"]
    assert effects["s0"] == effects[("s0",)]
    with pytest.raises(KeyError, match="not among the parameters that differ"):
        effects["pr"]
    pairs = compared(ipmfast.load(OENOTHERA), TREATMENT, order=2)
    assert dict(pairs.effects) == {names: effect for names, effect in effects.items() if len(names) <= 2}
    assert ("s0", "g1", "f0") not in pairs.effects


def twin_kernels(model, mesh_and_rule, changes):
    """P and F."""
    twin = Twin(model.with_parameters(**changes), *mesh_and_rule, order=10)
    births = twin.matrix(kinds=["reproduction"])
    if "recruitment" in model.parts:
        _, b, c, _ = twin.operators(twin.values)
        births += np.outer(b, c) * twin.recruits(twin.values, 1e-30, 0) / 1e-30
    return np.array([twin.matrix(kinds=["survival"]), births])


def leading(kernel):
    values, vectors = np.linalg.eig(kernel)
    return values.real.max(), np.abs(vectors[:, values.real.argmax()])


def entry_contributions(reference, treatment):
    """[P or F, to, from]"""
    mean = (reference + treatment).sum(axis=0) / 2
    stable, value = leading(mean)[1], leading(mean.T)[1]
    return (treatment - reference) * np.outer(value, stable) / (value @ stable)


def subsets(names):
    return [subset for size in range(len(names) + 1) for subset in itertools.combinations(names, size)]


def exact_effects(growth_rate, names):
    rates = {subset: growth_rate(subset) for subset in subsets(names)}
    return {key: sum((-1) ** (len(key) - len(part)) * rates[part] for part in subsets(key)) for key in rates if key}


@quiet
@settings(max_examples=6)
@given(
    name=st.sampled_from(["veratrum", "thistle", "soay"]),
    mesh_and_rule=st.sampled_from([(20, "galerkin"), (50, "gauss"), (170, "midpoint")]),
    seed=st.integers(0, 1000),
)
def test_an_ltre_equals_the_twin(name, mesh_and_rule, seed):
    random = np.random.default_rng(seed)
    model = ipmfast.load(name)
    own = {key: value for key, value in model.parts["parameters"].items() if key.endswith(("slope", "intercept"))}
    names = [list(own)[place] for place in sorted(random.choice(len(own), 2, replace=False))]
    changes = {key: own[key] * random.uniform(0.8, 0.99) for key in names}
    ltre = compared(model, changes, *mesh_and_rule)

    def growth_rate(values):
        return leading(twin_kernels(model, mesh_and_rule, values).sum(axis=0))[0]

    entries = entry_contributions(*(twin_kernels(model, mesh_and_rule, values) for values in ({}, changes)))
    assert np.asarray(ltre.by_entry()) == pytest.approx(entries.sum(axis=0), abs=1e-11)
    assert ltre.by_kernel == pytest.approx({"P": entries[0].sum(), "F": entries[1].sum()}, abs=1e-10)
    expected = exact_effects(lambda subset: growth_rate({key: changes[key] for key in subset}), names)
    assert dict(ltre.effects) == pytest.approx(expected, abs=1e-10)
    mean = {key: (own[key] + changes[key]) / 2 for key in names}
    for key in names:
        above, below = (
            growth_rate(mean | {key: mean[key] + step * (changes[key] - own[key])}) for step in (1e-4, -1e-4)
        )
        assert ltre.contributions[key] == pytest.approx((above - below) / 2e-4, abs=1e-7)


def test_many_effects_from_a_sweep_equal_the_twin():
    model = ipmfast.load("soay")
    changes = {key: 1.02 * value for key, value in list(model.parts["parameters"].items())[:6]}

    def growth_rate(subset):
        return leading(twin_kernels(model, (50,), {key: changes[key] for key in subset}).sum(axis=0))[0]

    assert dict(compared(model, changes, 50).effects) == pytest.approx(exact_effects(growth_rate, changes), abs=1e-10)


def test_a_million_cells_agree_with_a_gauss_rule():
    model = ipmfast.load(OENOTHERA)
    fine, coarse = (compared(model, {"g1": 0.65}, *mesh_and_rule) for mesh_and_rule in ([10**6], [150, "gauss"]))
    for name in ("contributions", "by_transition", "effects"):
        assert dict(getattr(fine, name)) == pytest.approx(dict(getattr(coarse, name)), abs=1e-9)
    assert fine.by_entry(200).sum() == pytest.approx(sum(fine.by_transition.values()), rel=1e-4)


@quiet
def test_models_with_other_expressions_are_compared_by_transition():
    """The treatment lists its transitions in another order, and its narrower growth and its jump need other nodes."""
    reference = ipmfast.load(OENOTHERA)
    parts = reference.parts
    survival, births = parts["transitions"]
    clones = births | {"rate": "0.05 * (x > 1)", "size": "normal(0.5 * x, 0.5)"}
    parts["transitions"] = [births, clones, survival | {"size": "normal(1 + 0.6 * x, 0.2)"}]
    treatment = ipmfast.Model(**parts)
    ltre = ipmfast.ltre(reference.discretize(250), treatment.discretize(250))

    entries = entry_contributions(*(twin_kernels(model, (250,), {}) for model in (reference, treatment)))
    assert np.asarray(ltre.by_entry()) == pytest.approx(entries.sum(axis=0), abs=1e-12)
    of_survival, of_seeds, of_clones = ltre.by_transition.values()
    assert [of_survival, of_seeds, of_clones] == pytest.approx([entries[0].sum(), 0, entries[1].sum()], abs=1e-11)
    assert list(ltre.by_transition)[-1] == "transition 2 (reproduction, plants to plants) of the treatment"
    for name in ("contributions", "effects"):
        with pytest.raises(ipmfast.InputError, match="differ in their expressions"):
            getattr(ltre, name)
    assert list(ltre.to_dict()["unavailable"]) == ["contributions", "effects"]
    assert "differ in their expressions" in repr(ltre)
    assert "by transition" in ltre.plot(ax=Figure().subplots()).get_title()


def test_a_model_that_is_not_split_has_no_p_or_f_to_compare():
    def join(parts):
        for transition in parts["transitions"]:
            transition["kind"] = "both"

    split, joined = (compared(variant("soay", edit), {"growth_slope": 0.55}) for edit in (None, join))
    assert joined.by_kernel is None and "by_kernel" not in joined.to_dict()
    assert list(joined.by_transition.values()) == pytest.approx(list(split.by_transition.values()))


def test_matrices_must_name_their_stages_alike_and_a_forcing_is_said_to_be_left_out():
    def system(matrices, stages):
        return ipmfast.matrix(matrices, stages=stages).discretize()

    reference = system("[0 2; 0.3 0.5]", ["young", "old"])
    with pytest.raises(ipmfast.InputError, match='same stages.*"old" in its place'):
        ipmfast.ltre(reference, system("[0.5 0.3; 2 0]", ["old", "young"]))
    ltre = ipmfast.ltre(reference, system(["[0 3; 0.3 0.5]", "[0 1; 0.3 0.5]"], ["young", "old"]))
    assert "without the [forcing]" in repr(ltre)
    assert [label.get_text() for label in ltre.plot("by_entry", ax=Figure().subplots()).get_yticklabels()] == [
        "young",
        "old",
    ]


def test_each_entry_of_a_list_is_a_parameter():
    P, F = np.array([[0.2, 0], [0.3, 0.7]]), np.array([[0, 1.5], [0, 0]])
    ltre = compared(matrix_model(P, F), {"P": [[0.2, 0], [0.4, 0.7]], "F": [[0, 1.0], [0, 0]]})
    by_entry = ltre.by_entry()
    assert ltre.contributions == pytest.approx({"P[1, 0]": by_entry[1, 0], "F[0, 1]": by_entry[0, 1]})
    assert ltre.effects["F[0, 1]"] == pytest.approx(leading(P + F / 1.5)[0] - leading(P + F)[0])


@quiet
def test_a_list_within_an_integral_has_its_exact_effect_and_no_false_derivative():
    def scale_births(parts):
        parts["transitions"][1]["rate"] += " * integral(scale[0] / 2.1)"

    ltre = compared(variant("soay", scale_births, scale=[1.0]), {"scale": [1.01]})
    assert math.isnan(ltre.contributions["scale[0]"])
    assert ltre.effects["scale[0]"] == ltre.difference > 0


def test_an_invalid_mixture_is_named_and_spoils_only_the_exact_effects():
    rates = {"stay": 0.7, "leave": 0.2}
    ways = [("young", "young", "stay"), ("young", "old", "leave")]
    transitions = [{"from": source, "to": target, "kind": "survival", "rate": rate} for source, target, rate in ways]
    transitions.append({"from": "old", "to": "young", "kind": "reproduction", "rate": 2})
    model = ipmfast.Model(parameters=rates, states={"young": {}, "old": {}}, transitions=transitions)
    ltre = compared(model, {"stay": 0.2, "leave": 0.7})
    with pytest.raises(ipmfast.InputError, match="the treatment's leave and the reference's other.*cannot exceed 1"):
        _ = ltre.effects
    assert ltre.contributions["leave"] == pytest.approx(ltre.by_transition["transition 2 (survival, young to old)"])


@quiet
def test_jumps_and_cases_have_exact_effects_but_no_derivative():
    def add_jump_and_case(parts):
        parts["transitions"][1]["rate"] += " * (x > maturity) * clutch[year]"

    model = variant("soay", add_jump_and_case, maturity=2.8, year=0, clutch=[1, 2])
    ltre = compared(model, {"maturity": 3.0})
    assert math.isnan(ltre.contributions["maturity"]) and "no derivative" in repr(ltre)
    assert ltre.effects["maturity"] == pytest.approx(ltre.difference)
    assert "remainder" not in ltre.to_dict()
    assert "only picks a case" in compared(model, {"year": 1}).to_dict()["unavailable"]["contributions"]


def test_too_many_mixtures_are_refused_with_the_order_that_fits():
    P, F = np.full((4, 4), 0.1), np.full((4, 4), 0.2)
    with pytest.raises(ipmfast.InputError, match="16 values differ.*up to order 4"):
        _ = compared(matrix_model(P, F), {"P": 2 * P}).effects


def test_systems_that_cannot_be_compared_are_refused():
    sheep = ipmfast.load("soay")
    thistle = ipmfast.thistle().discretize()
    for reference, treatment, message in [
        (sheep, sheep.discretize(), "the reference must be a System"),
        (sheep.discretize(), thistle, "the same states"),
        (sheep.discretize(), sheep.discretize(200), "the same mesh for sheep"),
        (sheep.discretize(), sheep.discretize(rule="galerkin"), "the same rule"),
        (thistle, ipmfast.load(OENOTHERA).discretize(), "the same sizes for plants"),
        (thistle, ipmfast.load("thistle-power").discretize(), "the treatment: .* infinite at low density"),
    ]:
        with pytest.raises(ipmfast.InputError, match=message):
            ipmfast.ltre(reference, treatment)


def test_both_systems_are_checked():
    sound, narrow = (ipmfast.load("soay", growth_sd=sd) for sd in (0.08, 0.005))
    for role, models in {"the treatment": (sound, narrow), "the reference": (narrow, sound)}.items():
        with pytest.warns(ipmfast.ModelWarning, match=f"^{role}: "):
            ipmfast.ltre(*(model.discretize(50) for model in models))


def test_the_table_and_the_plots_hold_the_terms(oenothera):
    table = oenothera.to_pandas().set_index(["method", "term"])["value"]
    assert table["effects", "s0 x g1"] == oenothera.effects["s0", "g1"]
    assert table["contributions"].to_dict() == oenothera.contributions
    bars = oenothera.plot(ax=Figure().subplots()).patches
    assert sorted(bar.get_width() for bar in bars) == sorted(oenothera.contributions.values())
    (image,) = oenothera.plot("by_entry", ax=Figure().subplots()).collections
    assert image.get_array().sum() == pytest.approx(sum(oenothera.by_transition.values()))


def test_the_command_takes_values_or_a_second_file(oenothera, capsys):
    values = [word for name, value in TREATMENT.items() for word in ("--treatment", f"{name}={value}")]
    assert command(capsys, "ltre", OENOTHERA, *values)[:2] == (0, f"{oenothera}\n")
    ipmfast.load(OENOTHERA, **TREATMENT).save("treated.toml")
    status, out, _ = command(capsys, "ltre", OENOTHERA, "treated.toml", "--json", "--order", 1)
    report = json.loads(out)
    assert status == 0 and report["contributions"] == pytest.approx(oenothera.contributions)
    assert report["effects"] == [
        {"parameters": [name], "effect": pytest.approx(oenothera.effects[name])} for name in TREATMENT
    ]
    status, _, error = command(capsys, "ltre", OENOTHERA)
    assert status == 2 and "--treatment" in error


def test_the_report_says_when_lambda_is_that_of_low_density():
    crowded = ipmfast.ltre(ipmfast.thistle().discretize(30), ipmfast.thistle(growth_intercept=0.8).discretize(30))
    assert str(crowded).splitlines()[0].endswith("at low density")
    linear = ipmfast.load("soay").discretize(40)
    assert "low density" not in str(ipmfast.ltre(linear, linear))


def test_the_shading_of_a_widened_seed_bank_adds_up_to_its_contribution():
    def herb(survival):
        flows = [
            {"from": "bank", "to": "bank", "kind": "survival", "rate": survival},
            {"from": "bank", "to": "plants", "kind": "survival", "rate": 0.1, "size": "normal(0, 1)"},
            {"from": "plants", "to": "plants", "kind": "survival", "rate": survival, "size": "normal(x / 2, 1)"},
            {"from": "plants", "to": "bank", "kind": "reproduction", "rate": 3},
        ]
        return ipmfast.Model(states={"bank": {}, "plants": {"domain": [-6, 6]}}, transitions=flows).discretize()

    ltre = ipmfast.ltre(herb(0.5), herb(0.6))
    (image,) = ltre.plot("by_entry", ax=Figure().subplots()).collections
    widths = np.diff(image.get_coordinates()[0, :, 0])
    assert widths @ np.asarray(image.get_array()) @ widths == pytest.approx(ltre.difference)
