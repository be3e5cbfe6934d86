"""The translator, on small made-up tables in PADRINO's form."""

from pathlib import Path

import numpy as np
import pytest
from helpers import command, quiet
from scipy import special, stats

import ipmfast
from ipmfast import InputError
from ipmfast.padrino import Database

pytestmark = quiet
Z = np.arange(20) * 0.25 + 0.125  # the mesh: 20 cells on (0, 5)
Z1, Z2, DZ = Z[None], Z[:, None], 0.25
S, G, F = special.expit(0.4 * Z1 - 1), stats.norm(0.5 + 0.8 * Z1, 0.6).pdf(Z2), 0.1 * Z1 * stats.norm(1, 0.5).pdf(Z2)
RATES = {
    "s": "1/(1+exp(-(s.int + pi * z_1)))",
    "g": "Norm(mu, 0.6)",
    "mu": "0.5 + 0.8*z_1",
    "f": "0.1 * z_1",
    "d": "Norm(1, 0.5)",
}
KERNELS = {"P": ("s * g * d_z", "z", "z"), "F": ("f * d", "z", "z")}


def write(rates=None, kernels=None, parameters=None, numbers=(), indices=(), environment=(), **metadata):
    """One model, toy001. A rate's name may be followed by "@" and the kernel that it is for."""
    metadata = {
        "species_accepted": "Exemplum_fictum",
        "authors": "Müller",
        "pub_year": 2000,
        "apa_citation": 'A "made-up" study.',
        **metadata,
    }
    tables = {
        "Metadata": (list(metadata), [metadata.values()]),
        "StateVectors": (["expression", "n_bins"], [("n_z", 20), *((f"n_{key}", 1) for key in numbers)]),
        "ContinuousDomains": (["state_variable", "lower", "upper"], [("z", 0, 5)]),
        "IntegrationRules": (["integration_rule"], [["midpoint"]]),
        "IpmKernels": (
            ["kernel_id", "formula", "domain_start", "domain_end"],
            [(key, f"{key} = {text}", *ends) for key, (text, *ends) in (KERNELS | (kernels or {})).items()],
        ),
        "VitalRateExpr": (
            ["formula", "model_type", "kernel_id"],
            [
                (None, None, None),
                *(
                    (f"{key.split('@')[0]} = {text}", "Evaluated", key.partition("@")[2] or "P; F")
                    for key, text in (RATES | (rates or {})).items()
                    if text
                ),
            ],
        ),
        "ParameterValues": (
            ["parameter_name", "parameter_value"],
            ({"s.int": -1, "pi": 0.4} | (parameters or {})).items(),
        ),
        "ParSetIndices": (["vr_expr_name", "range", "drop_levels"], indices),
        "EnvironmentalVariables": (["vr_expr_name", "env_range", "env_function"], environment),
    }
    for name, (header, rows) in tables.items():
        lines = [["ipm_id", *header], *(["toy001", *row] for row in rows)]
        cells = [
            [
                '"' + cell.replace('"', '\\"') + '"' if isinstance(cell, str) else str(cell).replace("None", "NA")
                for cell in line
            ]
            for line in lines
        ]
        Path(f"{name}.txt").write_text("".join("\t".join(line) + "\n" for line in cells), encoding="utf-8")
    return Database(".")


def extrema(kernel):
    out, lost = kernel * DZ, 1 - kernel.sum(axis=0) * DZ
    out[0, :10] += lost[:10]
    out[-1, 10:] += lost[10:]
    return out


def mass(mean, sd):
    return stats.norm(mean, sd).cdf(5) - stats.norm(mean, sd).cdf(0)


TRUNCATED = {"eviction_used": "TRUE", "evict_type": "truncated_distributions"}
CASES = {
    "plain": ({}, (S * G + F) * DZ),
    "truncated": (TRUNCATED, (S * G / mass(0.5 + 0.8 * Z1, 0.6) + F / mass(1, 0.5)) * DZ),
    "truncated inside a formula": (
        TRUNCATED | {"rates": {"d": "ifelse(z_2 > 2, 0, e)", "e": "Norm(1, 0.5)"}},
        (S * G / mass(0.5 + 0.8 * Z1, 0.6) + (Z2 <= 2) * F / mass(1, 0.5)) * DZ,
    ),
    "extrema": (
        {"eviction_used": "TRUE", "evict_type": "discrete_extrema"},
        S * extrema(G) + 0.1 * Z1 * extrema(stats.norm(1, 0.5).pdf(Z2) + 0 * Z1),
    ),
    "increments": (
        {"rates": {"g": "Lognorm(z_2 - z_1, -1, 0.7, first_arg=TRUE)"}},
        (S * stats.lognorm(0.7, scale=np.exp(-1)).pdf(Z2 - Z1) + F) * DZ,
    ),
    "by rate": ({"rates": {"d": "Expo(2)"}}, (S * G + 0.2 * Z1 * np.exp(-2 * Z2)) * DZ),
    "sum of a rate": ({"rates": {"f": "0.1 * z_1 * sum(s)"}}, (S * G + F * S.sum()) * DZ),
    "sum of the size": ({"rates": {"f": "0.1 * z_1 / sum(z_1)"}}, (S * G + F / (20 * Z.sum())) * DZ),
    "max is one number": (
        {"rates": {"f": "0.1 * z_1 * max(0.1, mu) / min(mu, 9)"}},
        (S * G + F * (0.5 + 0.8 * Z[-1]) / 0.6) * DZ,
    ),
    "a flat vector": (
        {"rates": {"d": "c(rep(3, 20), rep(1, 20), rep(0, 20 * 18))"}},
        (S * G + 0.1 * Z1 * np.r_[3, 1, [0] * 18][:, None]) * DZ,
    ),
    "kronecker": ({"rates": {"d": "kronecker(matrix(z_2), 0.2)"}}, (S * G + 0.02 * Z1 * Z2) * DZ),
    "scoped names": ({"rates": {"d": "Norm(mu, 0.5)", "mu": None, "mu@P": RATES["mu"], "mu@F": "1"}}, (S * G + F) * DZ),
    "a sum of kernels": ({"kernels": {"F": ("f * d * d_z + 0.01 * d_z", "z", "z")}}, (S * G + F + 0.01) * DZ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_file_has_the_very_matrix_of_the_tables(name):
    options, expected = CASES[name]
    write(**options).model("toy001").save("model.toml")
    np.testing.assert_allclose(ipmfast.load("model.toml").discretize().A, expected, rtol=1e-11, atol=1e-15)


def test_general_models_are_read_literally():
    kernels = {
        "F": ("f * d_z", "z", "bank"),
        "out": ("0.3 * d", "bank", "z"),
        "stay": ("1 - pnorm(0, 1, 2)", "bank", "bank"),
        "lost": ("f", "z", "nowhere"),
    }
    model = write(kernels=kernels, numbers=["bank"]).model("toy001")
    expected = np.block(
        [
            [S * G * DZ, 0.3 * stats.norm(1, 0.5).pdf(Z2), 0 * Z2],
            [0.1 * Z1 * DZ, special.ndtr(0.5), 0],
            [0.1 * Z1, 0, 0],
        ]
    )
    np.testing.assert_allclose(model.discretize().A, expected, rtol=1e-11)
    assert "nowhere" in model.parts["description"] and "nowhere can never reproduce" in str(model.discretize().check())


def test_indices_become_parameters_to_set_or_force():
    parameters = {
        f"a_{year}_{site}": i + j / 10
        for i, year in enumerate((2001, 2002, 2005))
        for j, site in enumerate(("wet", "dry"))
    }
    del parameters["a_2005_dry"]
    indices = [("yr", "c('2001', '2002', '2005')", "2005_dry"), ("site", "c('wet', 'dry')", "2005_dry")]
    database = write(
        {"f": "0.1 * z_1 * a_yr_site * b_site", "b_wet": "1", "b_dry": "2 * z_1"},
        parameters=parameters,
        indices=indices,
    )
    model, cases = database.model("toy001"), database.cases("toy001")
    assert len(cases) == 5 and cases["2002_dry"] == {"yr": 2002, "site": 1}
    np.testing.assert_allclose(
        model.with_parameters(**cases["2002_dry"]).discretize().A, (S * G + F * 1.1 * 2 * Z1) * DZ, rtol=1e-11
    )
    assert model.discretize().simulate(20, {"yr": "choice([2001, 2002, 2005])"}).finished
    for wrong in ({"yr": 2003}, {"yr": 2005, "site": 1}):
        with pytest.raises(InputError, match="has no entry"):
            model.with_parameters(**wrong).discretize()


def test_environments_become_forcing():
    environment = [
        ("j", "NULL", "sample(js)"),
        ("js", "1:3", "NULL"),
        ("w", "NULL", "Unif(0, top)"),
        ("top", "4", "NULL"),
    ]
    environment += [
        ("both", "NULL", "MVN(m, v)"),
        ("m", "c(1, 2)", "NULL"),
        ("v", "sig_mat(0.04, 0.03, 0.03, 0.09)", "NULL"),
    ]
    model = write({"f": "0.01 * j * w * exp(both[1] - both[2])"}, environment=environment).model("toy001")
    run = model.discretize().simulate(20_000, seed=1)
    assert set(run.j[:, 0]) == {1, 2, 3} and run.w.mean() == pytest.approx(2, abs=0.03)
    np.testing.assert_allclose(np.cov(run.both_1[:, 0], run.both_2[:, 0]), [[0.04, 0.03], [0.03, 0.09]], atol=0.003)


@pytest.mark.parametrize("rates, rule", [({"s": "1.2"}, "survival_above_one"), ({"f": "z_1 - 1"}, "negative_rates")])
def test_a_broken_rule_is_relaxed_in_the_file_and_reported(rates, rule):
    model = write(rates).model("toy001")
    assert model.parts["allow"] == [rule] and "The model allows it" in " ".join(str(model.discretize().check()).split())
    auto, direct = (model.discretize(200).simulate(20, engine=engine).total for engine in ("auto", "direct"))
    np.testing.assert_allclose(auto, direct, rtol=1e-9)


@pytest.mark.parametrize(
    "options, reason",
    [
        ({"rates": {"f": "system(1)"}}, r"system\(\) cannot be translated"),
        ({"rates": {"f": "n_z_t"}}, '"n_z_t" is used by kernel F'),
        ({"rates": {"f": "f + 1"}}, "in terms of itself"),
        ({"rates": {"f": "exp(" * 500 + "1" + ")" * 500}}, "too deeply"),
        ({"rates": {"d": "rep(1, 1e12)"}}, "1,000,000 values"),
        ({"rates": {"d": "c(1, 2, 3)"}}, "does not fit the mesh"),
        ({"rates": {"d": "Norm(1, 0)"}}, "must be above 0"),
        ({"has_time_lag": "TRUE"}, "time lag"),
        ({"eviction_used": "TRUE", "evict_type": "other"}, "not known"),
    ],
)
def test_what_cannot_be_translated_is_refused_by_name(options, reason):
    with pytest.raises(InputError, match=f"toy001 cannot be translated: .*{reason}"):
        write(**options).model("toy001")


def test_the_command(capsys):
    write()
    assert command(capsys, "padrino", ".", "--search", "FICTUM müller")[1].startswith("toy001  Exemplum fictum")
    assert command(capsys, "padrino", ".", "--search", "oak")[1] == ""
    assert command(capsys, "padrino", ".", "toy001", "-o", "toy.toml")[0] == 0
    assert ipmfast.load("toy.toml").parts["source"].startswith('A "made-up" study.')
    assert 'did you mean "toy001"' in command(capsys, "padrino", ".", "toy01")[2]
    assert "no Metadata.txt" in command(capsys, "padrino", "elsewhere")[2]
