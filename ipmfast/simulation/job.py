"""All that is fixed about a run: its model, start, forcing, settings and route."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ipmfast.engine.interface import Engine, PageEngine, Scenario
from ipmfast.engine.plan import build
from ipmfast.engine.route import Route
from ipmfast.forcing.signals import Forcing
from ipmfast.kernels.carry import Chunk
from ipmfast.kernels.ledger import Ledger, enter_chunk
from ipmfast.storage import checkpoint, evidence
from ipmfast.storage.checkpoint import RunState
from ipmfast.storage.settings import Settings
from ipmfast.support.memory import require_memory

BYTES_PER_NUMBER = 8
_STATES_HELD = 6  # room for the run's state, its next copy, and a round's records


class Job:
    """A run to be done. It is pickled without its engine, which a worker builds again from the route."""

    def __init__(
        self, scenario: Scenario, forcing: Forcing, settings: Settings, route: Route, engine: Engine | None = None
    ) -> None:
        self.scenario = scenario
        self.forcing = forcing
        self.settings = settings
        self.route = route
        self.discrete = scenario.discrete
        self.linear = scenario.linear
        self.series = scenario.series  # what the engine yields, and the summary covers
        self.recorded = [*self.series, *forcing.by_signals]  # the datasets by time and replicate
        if self.linear:
            self.recorded.append("log_total")
        if engine is not None:
            self.engine = engine

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Job, (self.scenario, self.forcing, self.settings, self.route)

    @cached_property
    def engine(self) -> Engine:
        return build(self.scenario, self.route)

    @cached_property
    def in_pages(self) -> bool:
        """Whether the engine needs room only for a page of its series."""
        return isinstance(self.engine, PageEngine)

    @cached_property
    def advance_into(self) -> Callable[[Ledger, Chunk], None]:
        """The function that does a chunk's rows and enters their series, for either kind of engine."""
        engine = self.engine
        if isinstance(engine, PageEngine):
            return engine.advance_into

        def advance_and_enter(ledger: Ledger, chunk: Chunk) -> None:
            engine.advance(chunk)
            enter_chunk(ledger, chunk)

        return advance_and_enter

    @property
    def forcing_kind(self) -> str:
        """What the replicates may have in common, for the standard errors."""
        if not self.forcing.is_random:
            return evidence.GIVEN
        return evidence.MIXED if self.forcing.follows_time else evidence.RANDOM

    @property
    def has_functions(self) -> bool:
        """Whether the model has Python functions."""
        return self.discrete.definition.has_functions

    @property
    def sum_from(self) -> int:
        """The first row whose next state counts toward the mean."""
        return max(self.settings.burn_in - 1, 0)

    @cached_property
    def sizes(self) -> checkpoint.Sizes:
        """Of the run's state."""
        return checkpoint.Sizes(
            replicates=self.settings.replicates,
            carry=self.engine.carry_size,
            signals=self.forcing.memory_size,
            forced=len(self.forcing.names),
            series=len(self.series),
            thresholds=len(self.settings.thresholds),
        )

    def require_memory(self) -> None:
        """Refuse more replicates than can be advanced in the memory that there is."""
        replicates = self.settings.replicates
        size = BYTES_PER_NUMBER * _STATES_HELD * replicates * self.sizes.words_per_replicate
        require_memory(size, f"advancing {replicates:,} replicates", "use fewer, or a coarser mesh.")

    def first_state(self) -> RunState:
        """That of all replicates at time 0. They share one carry, which cannot be written to."""
        state = checkpoint.zero_state(self.sizes)
        state.falls[:] = -1
        return state._replace(carries=np.broadcast_to(self.engine.begin(), state.carries.shape))
