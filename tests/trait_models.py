"""Small models with traits, and their dense matrices from the twin."""

from functools import cache
from pathlib import Path

import numpy as np
from twin import Twin

import ipmfast

MODELS = Path(__file__).parent / "models"


def transition(source, target, kind, rate, **entries):
    return {"from": source, "to": target, "kind": kind, "rate": rate, **entries}


def meadow(**parameters):
    """Plants with two traits, of which some lie dormant; seeds with one trait and no size; and a recruitment."""
    quality = {"domain": [-2, 2], "mesh": 3}
    return ipmfast.Model(
        name="meadow",
        parameters={"s": 0.2, "g": 0.7, "sd": 0.6, "h": 0.5, "seeds": 0.4, "born": 1.0, "tall": 2.2} | parameters,
        states={
            "plants": {
                "domain": [0, 5],
                "mesh": 9,
                "traits": {"site": {"classes": ["shade", "sun"]}, "q": quality},
                "initial": "normal(2, 0.7) * density(q, normal(0, 0.8))",
            },
            "bank": {"traits": {"q": quality}},
        },
        rates={"survival": "logistic(s + 0.4 * x + 0.3 * q - 0.5 * site)"},
        observables={"cover": {"plants": "x * (1 + site)"}},
        transitions=[
            transition(
                "plants",
                "plants",
                "survival",
                "0.8 * survival",
                size="normal(0.8 + g * x + 0.2 * q + 0.1 * site, sd)",
                becomes={"site": "x > tall", "q": "normal(h * q + 0.05 * x, 0.8)"},
            ),
            transition("plants", "plants", "survival", "0.1 * survival", keeps_size=True),
            transition("plants", "bank", "reproduction", "exp(seeds * x)", becomes={"q": "normal(h * q, 0.8)"}),
            transition("bank", "bank", "survival", "0.3"),
            transition("bank", "plants", "survival", "0.1", size="normal(born, 0.6)", becomes={"site": "shade"}),
        ],
        recruitment={
            "offspring": {"plants": "seeds * x * exp(0.2 * q)"},
            "recruits": {"plants": "normal(born, 0.6) * (site == 0) * density(q, normal(0, 0.8))"},
            "establishment": "beverton_holt(0.6, 2)",
        },
    )


def dormant(**parameters):
    """No traits, but some keep their size."""
    return ipmfast.Model(
        parameters={"s": 0.2, "g": 0.7} | parameters,
        states={"plants": {"domain": [-2, 7], "mesh": 30, "initial": "normal(2, 0.7)"}},
        transitions=[
            transition("plants", "plants", "survival", "0.6 * logistic(s + 0.4 * x)", size="normal(0.8 + g * x, 0.6)"),
            transition("plants", "plants", "survival", "0.3 * logistic(s)", keeps_size=True),
            transition("plants", "plants", "reproduction", "exp(-1.5 + 0.4 * x)", size="normal(1, 0.6)"),
        ],
    )


def from_file(name):
    return lambda **parameters: ipmfast.load(name, **parameters)


CASES = {  # what makes the model, and a mesh on which the twin is quick
    "age": (from_file("soay-age"), {"sheep": 20}),
    "quality": (from_file(MODELS / "quality.toml"), {"plants": 21, "q": 6}),
    "last size": (from_file(MODELS / "last_size.toml"), {"plants": 13}),
    "meadow": (meadow, None),
    "dormant": (dormant, None),
}


class Dense:
    """The kernel at low density, with its leading eigenvalue and eigenvectors."""

    def __init__(self, model, mesh=None, rule="midpoint"):
        self.twin = Twin(model, mesh, rule)
        self._known = {}
        self.P, self.F = self.parts_at({})
        self.K = self.P + self.F
        self.growth_rate, self.stable, self.value = leading(self.K)
        size_counts = [len(cells.nodes) for cells in self.twin.cells.values()]
        firsts = np.cumsum([0, *size_counts])
        own = zip(firsts, size_counts, self.twin.slices.values(), strict=False)
        size_of = np.concatenate([first + np.arange(cut.stop - cut.start) % count for first, count, cut in own])
        self.by_size = np.eye(firsts[-1])[:, size_of]  # which sums over the traits

    def parts_at(self, changes):
        """P and F, which are kept since the twin is slow."""
        values = self.twin.values | changes
        if repr(values) not in self._known:
            self._known[repr(values)] = self._parts(values)
        return self._known[repr(values)]

    def _parts(self, values):
        twin = self.twin
        births = twin.matrix(values, ["reproduction"])
        recruitment = twin.parts.get("recruitment")
        if recruitment:
            few = 1e-30
            offspring = twin.functional(recruitment["offspring"], values) * twin.recruits(values, few, 0) / few
            births += np.outer(twin.arrivals(recruitment["recruits"], values), offspring)
        return twin.matrix(values, ["survival"]), births

    def kernel_at(self, changes):
        return sum(self.parts_at(changes))

    def coordinate(self, state, key):
        """At each cell; 0 in the other states."""
        return self.twin.functional({state: key}, self.twin.values)


@cache
def dense_of(name, rule="midpoint"):
    make, mesh = CASES[name]
    return Dense(make(), mesh, rule)


def leading(matrix):
    """The radius, the right eigenvector with sum 1, and the left one whose product with it is 1."""
    power = matrix
    for _ in range(10):
        power = power @ power
        power /= power.max()
    right = power.sum(axis=1) / power.sum()
    left = power.sum(axis=0)
    return (matrix @ right).sum(), right, left / (left @ right)


def flat(by_state):
    return np.concatenate([np.ravel(each) for each in by_state.values()])
