"""Random models with traits. Run as a script, it holds `auto` to `direct` on as many as are asked for.

python tests/random_trait_models.py 300
"""

import sys
import warnings

import numpy as np

import ipmfast

EVICTIONS = ("lost", "lost", "truncate", "ends")
# What a rate may have in a size or in a trait with a domain, which is written {v}. `wobble` may be forced.
FEATURES = (
    "0",
    "0",
    "0.3 * {v}",
    "wobble * {v}",
    "0.5 * ({v} > 0.63)",
    "0.4 * max({v} - 0.4, 0)",
    "0.5 * ({v} > 0.5 + 0.2 * wobble)",
    "0.7 * exp(-(({v} - 0.31) / 0.02) ^ 2)",
    "wobble * logistic(60 * ({v} - 0.7))",
)
# The same in two of them at once
JOINT_FEATURES = (
    "0",
    "0",
    "0.3 * x * q",
    "0.4 * (x + q > 1.1)",
    "0.8 * exp(-((x - 0.4) ^ 2 + (q - 0.6) ^ 2) / 0.0004)",
)


def random_model(rng):
    """A model on sizes and qualities from 0 to 1 or a little more, and a forcing for it."""

    def pick(*options):
        return options[rng.integers(len(options))]

    traits = pick(["age"], ["q"], ["q"], ["last"], ["age", "q"], ["q", "age"], ["age", "site"], ["q", "last"], [])
    tables = {
        "age": {"classes": 3},
        "site": {"classes": ["wet", "dry"]},
        "q": {"domain": [-0.3, 1.2], "mesh": 7},
        "last": {"domain": [-0.2, 1.3]},
    }
    effects = {
        "age": pick("0.1 * age", "0.3 * (x > 0.3 + 0.2 * age)", "0.1 * age * x"),
        "site": "0.2 * site",
        "q": f"{pick(*FEATURES).format(v='q')} + {pick(*JOINT_FEATURES)}",
        "last": "0.3 * (x - last)",
    }
    survivors = {
        "age": pick("min(age + 1, 2)", "where(x > 0.55, 2, age)", "where(wobble > 0, 0, age)", None),
        "site": pick("1 - site", "dry", None),
        "q": pick("normal(0.2 + 0.6 * q, 0.2)", "normal(0.5 * q + 0.3 * x + 0.1 * wobble, 0.2 + 0.05 * q)", None),
        "last": "x",
    }
    newborns = {
        "age": "0",
        "site": pick("site", "wet"),
        "q": pick("normal(0.5, 0.2)", "normal(0.1 + 0.7 * q, 0.15)"),
        "last": pick("x", "normal(0.2, 0.2)"),
    }
    arriving = {
        "age": "(age == 0)",
        "site": "0.5 * (site >= 0)",
        "q": "density(q, normal(0.5, 0.2))",
        "last": "density(last, normal(0.3, 0.3))",
    }
    arrivals = " * ".join(["normal(0.3, 0.15)", *(arriving[key] for key in traits)])
    crowding = pick("0", "0", "0.01 * N")
    of_traits = " + ".join(["0", *(effects[key] for key in traits)])
    # If size and quality each depend on both, a step costs as much as the joint matrix: too much for three axes.
    is_dear = len(traits) > 1 and "x" in (survivors["q"] or "")
    shift = " + ".join(
        ["0", *(f"0.05 * {key}" for key in traits if rng.random() < 0.7 and not (is_dear and key == "q"))]
    )
    growth = f"normal(0.2 + 0.7 * x + {shift} + {pick('0', '0', '0.05 * wobble')}, {pick('0.1', '0.08 + 0.05 * x')})"

    def transition(source, target, kind, rate, becomes, **entries):
        named = {key: becomes[key] for key in traits if becomes[key] is not None}
        return {"from": source, "to": target, "kind": kind, "rate": rate, "becomes": named, **entries}

    state = {"domain": [-0.2, 1.3], "traits": {key: tables[key] for key in traits}}
    parts = {
        "parameters": {"a": 0.0, "wobble": 0.1},
        "states": {"plants": {**state, "initial": pick(f"20 * {arrivals}", "20 * (x > 0.5)")}},
        "rates": {"s": f"logistic(a + {pick(*FEATURES).format(v='x')} + {of_traits} - {crowding})"},
        "observables": {"N": {"plants": "1"}, "rare": {"plants": " * ".join(["x * x", *traits])}},
        "transitions": [
            transition("plants", "plants", "survival", "0.9 * s", survivors, size=growth, eviction=pick(*EVICTIONS)),
            transition(
                "plants",
                "plants",
                "reproduction",
                "s * exp(x - 1)",
                newborns,
                size=pick("normal(0.2, 0.1)", "normal(0.1 + 0.2 * x, 0.1)"),
            ),
        ],
    }
    extra = pick("none", "none", "seeds", "dormant", "recruitment")
    if extra == "seeds":
        parts["states"]["seeds"] = {"traits": {"year": {"classes": 2}}}
        of_seedlings = {"age": "0", "site": "year", "q": "normal(0.4, 0.2)", "last": "normal(0.2, 0.2)"}
        parts["transitions"] += [
            {"from": "plants", "to": "seeds", "kind": "reproduction", "rate": "s", "becomes": {"year": 0}},
            {
                "from": "seeds",
                "to": "seeds",
                "kind": "survival",
                "rate": "0.5 * (year == 0)",
                "becomes": {"year": "year + 1"},
            },
            transition("seeds", "plants", "survival", "0.2", of_seedlings, size="normal(0.1 + 0.1 * year, 0.1)"),
        ]
    elif extra == "dormant":
        parts["states"]["dormant"] = state
        kept = dict.fromkeys(traits)
        parts["transitions"] += [
            transition("plants", "dormant", "survival", "0.1 * s", kept, keeps_size=True),
            transition("dormant", "plants", "survival", "0.6", kept, size="normal(0.1 + 0.8 * x, 0.1)"),
        ]
    elif extra == "recruitment":
        parts["recruitment"] = {
            "offspring": {"plants": "5 * s"},
            "recruits": {"plants": arrivals},
            "establishment": "beverton_holt(10, 30)",
        }
    forcing = pick(
        None,
        {"a": "normal(0, 0.5)"},
        {"wobble": "normal(0, 0.5)"},
        {"wobble": "choice([-0.5, 0, 0.7])"},
        {"a": "choice([0, 1])", "wobble": "uniform(-1, 1)"},
    )
    return ipmfast.Model(**parts), forcing


def fine_mesh(model):
    """One on which the nodes are worth having, and `direct` is still quick."""
    traits = model.parts["states"]["plants"]["traits"]
    mesh = {key: 24 if "last" in traits else 170 for key in ("plants", "dormant") if key in model.parts["states"]}
    return mesh | ({"q": 90} if "q" in traits else {})


def assert_auto_agrees(model, mesh, forcing, steps=40):
    """With `direct`, which the twin vouches for on coarser meshes. Returns the run."""
    system = model.discretize(mesh)
    run, direct = (system.simulate(steps, forcing, seed=1, state_every=13, engine=each) for each in ("auto", "direct"))
    for name in ("total", *model.parts.get("observables", {})):
        scale = 1e-9 * np.abs(direct[name]) + 1e-12 * direct.total  # weights of both signs may cancel
        assert (np.abs(run[name] - direct[name]) <= scale).all(), f"{name} on {run.route}"
    for state in run.states:
        for found, expected in [
            *zip(run[state], direct[state], strict=True),
            (run.summary.mean_state(state), direct.summary.mean_state(state)),
        ]:
            assert np.abs(found - expected).sum() <= 1e-9 * np.sum(expected), f"{state} on {run.route}"
    return run


if __name__ == "__main__":
    import ipmfast.engine.nodes

    ipmfast.engine.nodes.SEARCH_SHARE = 1e9  # or runs as short as these would skip the nodes
    warnings.simplefilter("ignore", ipmfast.ModelWarning)
    routes = []
    for seed in range(int(sys.argv[1])):
        model, forcing = random_model(np.random.default_rng(seed))
        try:
            routes.append(assert_auto_agrees(model, fine_mesh(model), forcing).route)
        except Exception as error:
            print(f"seed {seed}: {error!r}", flush=True)
    print(f"{len(routes)} agreed, {sum('gauss' in route for route in routes)} of them on nodes")
