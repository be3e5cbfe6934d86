"""Random models that are built to defeat the tests of the Gauss nodes, each held to the NumPy twin at 1e-9.

    python tests/hostile_models.py [COUNT] [FIRST SEED]

A model is smooth while its *driver* D is 0, and grows rough as D rises to 1. The driver is rare, or joint, or indexed,
or follows a trend or the population's own density.
"""

import random
import sys
import warnings
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pytest
from twin import assert_agrees

import ipmfast

STEPS = 48


@dataclass
class Draft:
    """A model on the domain (0, 10), whose parts are replaced one by one."""

    chance: random.Random
    survival: str = "logistic(0.3 * x)"
    growth: str = "normal(1.5 + 0.7 * x, 0.6)"
    births: str = "0.25 * x / (1 + N / 200)"
    newborns: str = "normal(2, 0.5)"
    counted: str = "x"
    parameters: dict = field(default_factory=dict)
    forcing: dict = field(default_factory=dict)
    replicates: int = 1

    def forced(self, signal):
        name = f"p{len(self.forcing)}"
        self.parameters[name] = 0
        self.forcing[name] = signal
        return name

    def between(self, low, high):
        return round(self.chance.uniform(low, high), 4)

    def decades(self, low, high):
        return float(f"{10 ** self.chance.uniform(low, high):.3g}")


def rare(draft):
    return draft.forced(f"(uniform(0, 1) < {draft.between(0.02, 0.1)}) * {draft.chance.choice(['1', 'uniform(0, 1)'])}")


def unforeseen(draft):
    """The plan sees the first replicate only, and the twin is held against the second."""
    draft.replicates = 2
    series = np.zeros((STEPS, 2))
    series[draft.chance.sample(range(STEPS), 3), 1] = [1, draft.between(0, 1), draft.between(0, 1)]
    return draft.forced(series)


def joint(draft):
    first, second = draft.forced("uniform(0, 1)"), draft.forced("uniform(0, 1)")
    return draft.chance.choice([f"max(0, {first} - {second} - 0.5) * 2", f"({first} > 0.7) * ({second} < 0.3)"])


def indexed(draft):
    count = draft.chance.choice([3, 20, 64, 65, 500])
    table = [draft.between(0, 1) if draft.chance.random() < 0.2 else 0 for _ in range(count)]
    index = draft.forced(draft.chance.choice([f"(7 * t) % {count}", f"floor(uniform(0, {count}))"]))
    draft.parameters[f"{index}_table"] = [0, 1, *table[2:]]
    return f"{index}_table[{index}]"


def trend(draft):
    return draft.forced(f"min(1, t / {draft.chance.choice([STEPS, 4 * STEPS])})")


def density(draft):
    level = draft.between(10, 150)
    return draft.chance.choice([f"N / (N + {level})", f"min(1, max(0, N / {level} - 1))", f"exp(-(N / {level} - 1)^2)"])


DRIVERS = [rare, unforeseen, joint, indexed, trend, density]


def rough_share(draft, d):
    """A factor from 0 to 1."""
    at, depth, width = draft.between(1, 8), draft.decades(-7, -0.1), draft.decades(-2, 0)
    return draft.chance.choice(
        [
            f"(1 - {depth} * {d} * (x > {at}))",
            f"(1 - {depth} * (x > 11 - 9 * {d}))",
            f"(1 - {depth} * (x > {at} + 0.3 * {d}))",
            f"(1 - {depth} * (abs(x - {at}) < {width} * {d}))",
            f"(1 - {depth} * ((x - {at})^2 < {width}^2 * (2 * {d} - 1)))",
            f"(1 - {depth} * {d} * exp(-((x - {at}) / {width})^2))",
            f"(1 - {depth} * exp(-((x - {at} - {d}) / (1 - {d} + {width}))^2))",
            f"(1 - {depth} / (1 + ((x - {at}) / (1 - {d} + {width}))^2))",
            f"(1 - {depth} * logistic((x - {at}) * (1 + {d} / {width}^2)))",
            f"(1 - {depth} * logistic((x - 30 + 25 * {d}) / {width}))",
            f"(1 - {depth} * pnorm((x - {at}) * {d} / {width}))",
            f"(1 - {depth} * sin({d} * x / {width})^2)",
            f"(1 - {depth} * floor({d} * x) / 10)",
            f"min(1, max(0, 1 + 0.03 * x - 0.25 * {d} - 0.05))",
            f"min(1, 1.2 - 0.05 * {d} * x)",
            f"(1 - {depth} * sqrt(abs(x - {at}) + 5 * (1 - {d})) / 4)",
            f"(1 - {depth} * (x / 10)^(3 - 2.9 * {d}))",
        ]
    )


def rough_growth(draft, d):
    at, share, width = draft.between(2, 7), draft.decades(-7, -0.3), draft.decades(-1.7, -0.4)
    return draft.chance.choice(
        [
            f"normal(1.5 + 0.7 * x, 0.6 * (1 - {d}) + {width})",
            f"normal(1.5 + 0.7 * x, 0.6 * exp(-0.3 * {d} * x))",
            f"normal(1.5 + {d} + 0.7 * x, 0.4)",
            f"normal(5 + (0.7 + 4 * {d}) * (x - 5), 0.6)",
            f"normal(1.5 + 0.7 * x + {share} * {d} * abs(x - {at}), 0.6)",
            f"normal(min(1.5 + 0.7 * x, 9 - 4 * {d}), 0.6)",
            f"normal(3 + 3 * logistic((x - {at}) * (0.5 + 8 * {d})), 0.6)",
            f"normal(1.5 + (0.7 + {d}) * x - 0.15 * {d} * x^2, 0.5)",
            f"(1 - {share} * {d}) * normal(1.5 + 0.7 * x, 0.6) + {share} * {d} * normal(x, {width})",
            f"(1 - {share}) * normal(1.5 + 0.7 * x, 0.6) + {share} * normal({at}, 1 - {d} + {width})",
            f"lognormal(log(1.5 + 0.7 * x), 0.3 - 0.25 * {d})",
            f"gamma(12 + 200 * {d}, (1.5 + 0.7 * x) / (12 + 200 * {d}))",
            f"student_t(1.5 + 0.7 * x, 0.8 - 0.6 * {d}, 5)",
            f"skew_normal(1.5 + 0.7 * x, 0.7, 9 * {d})",
            f"exp(-0.5 * ((x_next - 1.5 - 0.7 * x) / (0.7 - 0.6 * {d}))^2) / (2.6 * (0.7 - 0.6 * {d}))",
            f"(1 - {share} * {d} * (x_next < x)) * normal(1.5 + 0.7 * x, 0.6)",
        ]
    )


def rough_newborns(draft, d):
    at, share, width = draft.between(1, 4), draft.decades(-7, -0.3), draft.decades(-1.7, -0.4)
    return draft.chance.choice(
        [
            f"normal({at}, 0.6 * (1 - {d}) + {width})",
            f"normal({at} + 3 * {d}, {width + 0.1})",
            f"exponential(1 - {d} + {width / 10})",
            f"uniform({at}, {at} + 1 + {d})",
            f"(1 - {share} * {d}) * normal(2, 0.5) + {share} * {d} * uniform({at}, {at} + {width})",
            f"gamma(8 - 6.9 * {d}, 0.3)",
            f"lognormal(0.5, 0.3 + {d})",
            f"beta(6 - 4.5 * {d}, 9, 0, 10)",
        ]
    )


def hostile_draft(seed):
    draft = Draft(random.Random(seed))
    for part in draft.chance.sample(
        ["survival", "growth", "births", "newborns", "counted"], draft.chance.randint(1, 2)
    ):
        drivers = [each for each in DRIVERS if each is not density or part != "counted"]
        d = f"({draft.chance.choice(drivers)(draft)})"
        if part in ("growth", "newborns"):
            setattr(draft, part, (rough_growth if part == "growth" else rough_newborns)(draft, d))
        else:
            setattr(draft, part, f"{getattr(draft, part)} * {rough_share(draft, d)}")
    return draft


def model_of(draft):
    is_named = draft.growth.startswith(("normal(", "lognormal(", "student_t("))
    eviction = draft.chance.choice(["lost", "lost", "truncate", "ends", "nearest_end"]) if is_named else "lost"
    flow = {"from": "p", "to": "p"}
    return ipmfast.Model(
        parameters=draft.parameters,
        states={"p": {"domain": [0, 10], "initial": draft.chance.choice(["1", "20 * (x < 1)", "30 * normal(4, 1)"])}},
        observables={"N": {"p": "1"}, "counted": {"p": draft.counted}},
        transitions=[
            {**flow, "kind": "survival", "rate": draft.survival, "size": draft.growth, "eviction": eviction},
            {**flow, "kind": "reproduction", "rate": draft.births, "size": draft.newborns},
        ],
    )


def check(seed):
    """Returns the run, which has agreed with the twin in every series, every state and the mean state."""
    draft = hostile_draft(seed)
    mesh = draft.chance.choice([200, 240, 300])
    rule = draft.chance.choice(["midpoint", "midpoint", "midpoint", "gauss"])
    return assert_agrees(model_of(draft), mesh, rule, STEPS, draft.forcing, replicates=draft.replicates, threads=1)


if __name__ == "__main__":
    count, first = (int(text) for text in [*sys.argv[1:], *["2000", "0"][len(sys.argv) - 1 :]])
    warnings.simplefilter("ignore", ipmfast.ModelWarning)
    outcomes = Counter()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ipmfast.engine.nodes.SEARCH_SHARE", 1e9)  # or runs this short would skip the nodes
        for seed in range(first, first + count):
            try:
                outcomes[check(seed).route] += 1
            except (AssertionError, ipmfast.InputError) as error:
                print(f"seed {seed}: {hostile_draft(seed)}\n{str(error)[:400]}", flush=True)
                outcomes["failed"] += 1
    print(dict(outcomes))
    sys.exit(bool(outcomes["failed"]))
