"""The slow, obvious NumPy twin. It reads a model's parts with Python's own eval and SciPy's distributions, builds the
dense matrices at each step, and shares no code with ipmfast."""

import itertools
import re

import numpy as np
from scipy import interpolate, special, stats

DISTRIBUTIONS = {
    "normal": stats.norm,
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
    "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "beta": lambda a, b, low=0, high=1: stats.beta(a, b, low, high - low),
    "student_t": lambda location, scale, df: stats.t(df, location, scale),
    "skew_normal": lambda location, scale, shape: stats.skewnorm(shape, location, scale),
    "exponential": lambda mean: stats.expon(scale=mean),
    "uniform": lambda low, high: stats.uniform(low, high - low),
}


def curve(at, points, values, degree):
    """A natural spline from B-splines, which goes on as a straight line beyond its points."""
    points, values = (np.array(getattr(each, "values", each), dtype=float) for each in (points, values))
    fitted = interpolate.make_interp_spline(points, values, k=degree, bc_type="natural" if degree == 3 else None)
    inside = np.clip(at, points[0], points[-1])
    return fitted(inside) + fitted(inside, nu=1) * (at - inside)


FUNCTIONS = {
    "spline": lambda *args: curve(*args, degree=3),
    "interpolate": lambda *args: curve(*args, degree=1),
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "abs", "sin", "cos", "where", "floor", "pi")},
    **{"logistic": special.expit, "min": np.minimum, "max": np.maximum, "pnorm": special.ndtr},
    "density": lambda at, frozen: frozen.pdf(at),
    **{f"frozen_{name}": family for name, family in DISTRIBUTIONS.items()},
    "constant": lambda a: lambda s: a,
    "beverton_holt": lambda a, k: lambda s: a / (k + s),
    "ricker": lambda a, k: lambda s: a * np.exp(-k * s),
    "power": lambda a, k: lambda s: a * s**-k,
}


class Indexed:
    def __init__(self, values):
        self.values = np.array(values)

    def __getitem__(self, index):
        return self.values[tuple(np.asarray(i).astype(int) for i in (index if isinstance(index, tuple) else [index]))]


class Names(dict):
    """Parameters and sizes, with the rates evaluated when asked for."""

    def __init__(self, rates, values, at):
        super().__init__(
            {key: Indexed(value) if np.ndim(value) and key[0] != "x" else value for key, value in values.items()}
        )
        self.rates, self.at = rates, at

    def __missing__(self, key):
        if key in self.rates:
            return self(self.rates[key])
        if key in DISTRIBUTIONS:
            return lambda *args: self.at(DISTRIBUTIONS[key](*args))
        return FUNCTIONS[key]

    def __call__(self, text):
        text = re.sub(r"\b(density\([^,]+, *)", r"\1frozen_", str(text))
        return eval(text.replace("^", "**"), {}, self)


class Cells:
    """`points` and `shares` [cell, k] average over each cell."""

    def __init__(self, state, mesh, rule, order):
        classes = state.get("classes", 1)
        count = len(classes) if isinstance(classes, list) else classes
        self.nodes, self.weights, self.edges = np.arange(float(count)), np.ones(count), None
        self.points, self.shares = self.nodes[:, None], np.ones(1)
        self.domain, self.names = None, classes if isinstance(classes, list) else []
        if "domain" in state:
            self.domain = low, high = state["domain"]
            count = int(mesh or state.get("mesh", 100))
            edges = np.linspace(low, high, count + 1)
            self.nodes, self.weights = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
            if rule == "gauss":
                points, weights = special.roots_legendre(count)
                self.nodes, self.weights = low + (points + 1) * (high - low) / 2, weights * (high - low) / 2
            self.points = self.nodes[:, None]
            if rule == "galerkin":
                points, weights = special.roots_legendre(order)
                self.points, self.shares, self.edges = (
                    self.nodes[:, None] + points * self.weights[0] / 2,
                    weights / 2,
                    edges,
                )


class Twin:
    def __init__(self, model, mesh=None, rule="midpoint", order=6):
        self.parts = model.parts
        self.values = {"u": 1.0, "v": 0.0, **self.parts.get("parameters", {})}
        meshes = mesh if isinstance(mesh, dict) else dict.fromkeys(self.parts["states"], mesh)
        self.cells, self.traits, self.slices = {}, {}, {}
        self.weights = np.zeros(0)
        for key, state in self.parts["states"].items():
            self.cells[key] = Cells(state, meshes.get(key), rule, order)
            self.traits[key] = {}
            for trait, entries in state.get("traits", {}).items():
                is_like_size = "mesh" not in entries and entries.get("domain") == state.get("domain", ())
                count = len(self.cells[key].nodes) if is_like_size else meshes.get(trait)
                self.traits[key][trait] = Cells(entries, count, rule, order)
            weights = np.ones(1)
            for cells in [*self.traits[key].values(), self.cells[key]]:
                weights = np.kron(weights, cells.weights)
            self.slices[key] = slice(len(self.weights), len(self.weights) + len(weights))
            self.weights = np.concatenate([self.weights, weights])
        self.size = len(self.weights)
        self._matrices = {}

    def layers(self, state):
        """For each combination of a state's traits: their values, and where its sizes lie."""
        count = len(self.cells[state].nodes)
        combinations = itertools.product(*(cells.nodes for cells in self.traits[state].values()))
        for start, values in zip(itertools.count(self.slices[state].start, count), combinations):
            yield dict(zip(self.traits[state], values, strict=True)), slice(start, start + count)

    def names(self, values, at=None, **sizes):
        return Names(self.parts.get("rates", {}), {**values, **sizes}, at or (lambda frozen: frozen.pdf(sizes["x"])))

    def functional(self, weights, values):
        out = np.zeros(self.size)
        for key, text in weights.items():
            cells = self.cells[key]
            if isinstance(text, dict):
                text = [text.get(stage, 0) for stage in self.parts["states"][key]["classes"]]
            for traits, layer in self.layers(key):
                if isinstance(text, list):
                    out[layer] = text
                else:
                    out[layer] = (self.names(values | traits, x=cells.points)(text) + 0 * cells.points) @ cells.shares
        return out

    def arrivals(self, densities, values):
        return self.functional(densities, values) * self.weights

    def landing(self, transition, x, values):
        """The share of those of size x[j] that lands in each cell i, as [i, j]."""
        cells = self.cells[transition["to"]]
        if transition.get("keeps_size"):
            return np.eye(len(cells.nodes), len(x))
        text = transition.get("size", transition.get("kernel", 1))
        return self.shares(text, cells, x, values, transition.get("eviction", "lost"), nearest_to=x)

    def trait_shares(self, transition, values):
        """The same for each combination of the target's traits, from the centres of one layer's cells."""
        x = self.cells[transition["from"]].nodes
        joint = np.ones((1, len(x)))
        for trait, cells in self.traits[transition["to"]].items():
            text = str(transition.get("becomes", {}).get(trait, trait))
            if text in cells.names:
                text = str(cells.names.index(text))
            if cells.domain is None or text == "x" or text in self.traits[transition["from"]]:
                shares = np.isclose(cells.nodes[:, None], self.names(values, x=x)(text) + 0 * x, rtol=0, atol=1e-12)
            else:
                text = text.replace(f"{trait}_next", "x_next")
                shares = self.shares(text, cells, x, values, transition.get("eviction", "lost"), values.get(trait))
            joint = (joint[:, None] * shares).reshape(-1, len(x))
        return joint

    def shares(self, text, cells, x, values, eviction, nearest_to):
        named = str(text).split("(")[0] in DISTRIBUTIONS
        frozen = self.names(values, lambda frozen: frozen, x=x)(text) if named else None
        if named and cells.edges is not None and "skew" not in text:  # whose cdf SciPy integrates slowly
            below, above = (f(cells.edges[:, None]) + 0 * x for f in (frozen.cdf, frozen.sf))
            shares = np.where(below[1:] < 0.5, np.diff(below, axis=0), -np.diff(above, axis=0))
        else:
            shares = 0
            for k, share in enumerate(cells.shares):
                to = cells.points[:, k, None]
                density = self.names(values, lambda frozen, to=to: frozen.pdf(to), x=x, x_next=to)(text)
                shares = shares + (density + 0 * x) * cells.weights[:, None] * share
        if cells.domain is None:
            return shares
        if eviction == "truncate" and named:
            lower, upper = cells.domain
            from_below = frozen.cdf(upper) - frozen.cdf(lower)
            from_above = frozen.sf(lower) - frozen.sf(upper)  # which keeps its digits in the upper tail
            shares /= np.where(frozen.cdf(lower) < 0.5, from_below, from_above)
        elif eviction == "truncate":
            shares /= shares.sum(axis=0)
        elif eviction == "ends":
            shares[0] += frozen.cdf(cells.domain[0])
            shares[-1] += frozen.sf(cells.domain[1])
        elif eviction == "nearest_end":
            lost, low = np.maximum(1 - shares.sum(axis=0), 0), nearest_to <= sum(cells.domain) / 2
            shares[0] += lost * low
            shares[-1] += lost * ~low
        return shares

    def matrix(self, values=None, kinds=("survival", "reproduction", "both")):
        values = values or self.values
        out = np.zeros((self.size, self.size))
        for transition in self.parts.get("transitions", []):
            cells = self.cells[transition["from"]]
            for traits, layer in self.layers(transition["from"]) if transition["kind"] in kinds else ():
                own = values | traits
                by_size = 0
                for x, share in zip(cells.points.T, cells.shares, strict=True):
                    rate = self.names(own, x=x)(transition.get("rate", 1))
                    by_size = by_size + share * (self.landing(transition, x, own) * rate)
                entries = self.trait_shares(transition, own)[:, None] * by_size
                out[self.slices[transition["to"]], layer] += entries.reshape(-1, len(cells.nodes))
        return out

    def recruits(self, values, y, z):
        recruitment, u = self.parts["recruitment"], values["u"]
        if "f" in recruitment:
            return self.names({**values, "y": y, "z": z})(recruitment["f"])
        if y == 0:
            return 0.0
        placement = recruitment.get("forcing", "crowding")
        s = y + z if placement == "output" else u * (y + z)
        g = self.names({**values, "s": s})(recruitment["establishment"])
        g = g.item() if isinstance(g, np.ndarray) else g
        return (1 if placement == "crowding" else u) * y * (g(s) if callable(g) else g)

    def start(self):
        return self.arrivals({key: state.get("initial", 0) for key, state in self.parts["states"].items()}, self.values)

    def operators(self, values):
        recruitment = self.parts.get("recruitment", {})
        b = self.arrivals(recruitment.get("recruits", {}), values)
        return (
            self.matrix(values),
            b,
            *(self.functional(recruitment.get(key, {}), values) for key in ("offspring", "competition")),
        )

    def run(self, steps, forced=None, start=None):
        """Each series, and the counts, at times 0 to `steps`."""
        x, rows = self.start() if start is None else start, []
        for t in range(steps + 1):
            values = {**self.values, **{key: series[min(t, len(series) - 1)] for key, series in (forced or {}).items()}}
            row = {
                key: self.functional(weights, values) @ x for key, weights in self.parts.get("observables", {}).items()
            }
            values |= row
            key = repr([value for name, value in values.items() if name not in ("u", "v") and not np.ndim(value)])
            if key not in self._matrices:
                self._matrices = {**(self._matrices if len(self._matrices) < 8 else {}), key: self.operators(values)}
            A, b, c, d = self._matrices[key]
            row |= {"total": x.sum(), "counts": x}
            rows.append(row)
            x = A @ x + (
                self.arrivals(self.parts["immigration"], values) if "immigration" in self.parts else values["v"] * b
            )
            if "recruitment" in self.parts:
                row |= {"y": c @ row["counts"], "z": d @ row["counts"]}
                row["recruits"] = self.recruits(values, row["y"], row["z"])
                x = x + b * row["recruits"]
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def counts(run, replicate=0):
    """A run's stored states as counts, [snapshot, cell]."""
    parts = [
        run[key][:, replicate] * (run[f"{key}_weight"] if f"{key}_weight" in run.names else 1) for key in run.states
    ]
    return np.column_stack([part.reshape(len(part), -1) for part in parts])


def assert_agrees(
    model, mesh=None, rule="midpoint", steps=60, forcing=None, start=None, engine="auto", order=6, **options
):
    """Run both, and compare every series relative to each value, and every state in relative L1. Returns the run."""
    run = model.discretize(mesh, rule).simulate(
        steps, forcing, seed=1, start=start, engine=engine, **{"state_every": 1, **options}
    )
    twin = Twin(model, mesh, rule, order)
    forced = {key: run[key][:, -1] for key in forcing or {} if key in run.names}
    expected = twin.run(steps, forced, None if start is None else start * twin.weights)
    for key in expected.keys() - {"counts"}:
        np.testing.assert_allclose(
            run[key][:, -1], expected[key], rtol=1e-9, atol=1e-295, err_msg=f"{key} on {run.route}"
        )
    states, wanted = counts(run, -1), expected["counts"][run.snapshot]
    assert states.min() >= 0
    assert (np.abs(states - wanted).sum(axis=1) <= 1e-9 * wanted.sum(axis=1) + 1e-290).all()
    if run.settings.replicates == 1:
        mean = np.concatenate([np.ravel(run.summary.mean_state(key)) for key in run.states]) * twin.weights
        wanted = expected["counts"][run.settings.burn_in :].mean(axis=0)
        assert np.abs(mean - wanted).sum() <= 1e-9 * wanted.sum()
    return run
