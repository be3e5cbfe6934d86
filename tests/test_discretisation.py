import numpy as np
import pytest
from helpers import RULES, variant
from scipy import special
from twin import Twin

import ipmfast
from ipmfast.discrete.mesh import Axis, Piece
from ipmfast.discrete.quadrature import gauss_legendre


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("mesh", [2, 7, 130])
@pytest.mark.parametrize("model", [ipmfast.thistle(delta=3), ipmfast.veratrum()], ids=["thistle", "veratrum"])
def test_operators_equal_the_twins(model, mesh, rule):
    system, twin = model.discretize(mesh, rule), Twin(model, mesh, rule, order=70 if mesh < 100 else 8)
    for ours, theirs in zip((system.A, system.b, system.c, system.d), twin.operators(twin.values), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-14 * theirs.max())


def growth_rate(mesh, rule):
    model = variant("thistle-linear", lambda parts: parts["states"]["plants"].update(domain=[-0.5, 3.5]))
    total = model.discretize(mesh, rule).simulate(150).total
    return total[-1, 0] / total[-2, 0]


def test_published_growth_rates_on_a_short_domain():
    found = [growth_rate(100, "midpoint"), growth_rate(1000, "midpoint"), growth_rate(60, "gauss")]
    assert found == pytest.approx([1.3096145130, 1.3095947955, 1.3095945963], abs=6e-11)


@pytest.mark.parametrize("rule", ["midpoint", "galerkin"])
def test_convergence_is_of_second_order(rule):
    errors = np.array([growth_rate(mesh, rule) - growth_rate(60, "gauss") for mesh in (100, 200, 400, 800)])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("count", [1, 2, 17, 300, 2001, 2500])
def test_gauss_legendre(count):
    (points, weights), expected = gauss_legendre(count), special.roots_legendre(count)
    np.testing.assert_allclose(points, expected[0], atol=1e-14)
    for frequency in (0, count / 3 * (count > 20)):
        assert weights @ np.cos(frequency * points) == pytest.approx(2 * np.sinc(frequency / np.pi), abs=1e-12)


@pytest.mark.parametrize("cells, count", [(50, 32), (1000, 40), (100_000, 24)])
def test_the_discrete_gauss_rule_reproduces_the_sum_over_cells(cells, count):
    axis = Axis((np.arange(cells) + 0.5) * 2 / cells - 1, np.full(cells, 2 / cells), "even")
    nodes = axis.reduced([Piece(0, cells, count)])
    for degree in (0, 1, count, 2 * count - 2):
        exact = np.sum(axis.weights * special.eval_legendre(degree, axis.nodes))
        assert nodes.weights @ special.eval_legendre(degree, nodes.nodes) == pytest.approx(exact, abs=1e-13)
    found = nodes.interpolate(np.exp(nodes.nodes) * nodes.weights, axis)
    np.testing.assert_allclose(found, np.exp(axis.nodes) * axis.weights, rtol=1e-10)


@pytest.mark.parametrize("spacing", ["even", "gauss"])
@pytest.mark.parametrize("cells", [90, 3000])
def test_each_piece_has_the_gauss_rule_of_its_own_sum(spacing, cells):
    points, weights = (
        gauss_legendre(cells) if spacing == "gauss" else (np.linspace(-1, 1, cells), np.full(cells, 2 / (cells - 1)))
    )
    axis = Axis(points, weights, spacing)
    nodes = axis.reduced([Piece(0, 1, 1), Piece(1, cells // 2, 30), Piece(cells // 2, cells, 20)])
    for piece, place in nodes.places():
        own = slice(piece.start, piece.stop)
        for degree in (0, 7, 2 * piece.nodes - 1):
            exact = weights[own] @ np.cos(degree * np.arccos(points[own]))
            assert nodes.weights[place] @ np.cos(degree * np.arccos(nodes.nodes[place])) == pytest.approx(
                exact, abs=1e-13
            )
