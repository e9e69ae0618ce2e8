"""What one step of the engine gives. It takes effect whole or not at all."""

from collections import Counter
from dataclasses import dataclass, field
from enum import IntEnum

from ...schemas.dead_letters import QUOTED_BYTES, DeadLetter
from ...schemas.outputs import Regret
from ..registry.formats import JSON_ENCODERS, Encoder
from ..state.store import Writes

# Keeps a transaction small when events are large, as dead letters can be.
_MOST_OUTPUT_BYTES = 3 * 2**20
# The tallies of input records, indexed by `Kind`.
TAKEN = "starts", "ends", "positions", "plans"


class Output(IntEnum):
    """The keys of `KafkaSettings.outputs`."""

    PREDICTIONS = 0
    REGRET = 1
    DEAD_LETTERS = 2
    UPDATES = 3
    STOPS = 4


Outgoing = list[tuple[bytes | None, bytes]]


@dataclass(slots=True)
class Batch:
    """The outputs, state changes and counts of one transaction."""

    # These two are indexed by `Output`.
    encoders: tuple[Encoder, ...] = JSON_ENCODERS
    outputs: tuple[Outgoing, ...] = field(default_factory=lambda: tuple([] for _ in Output))
    # The `traceparent` headers, by `Output` and place in its list.
    traces: dict[tuple[int, int], bytes] = field(default_factory=dict)
    writes: Writes = field(default_factory=dict)
    tally: Counter[str] = field(default_factory=Counter)
    dead_letters: Counter[str] = field(default_factory=Counter)
    distribution_regret: float = 0.0
    state_space_regret: float = 0.0
    # Vehicles that this batch has erased trips of, and perhaps their timers.
    erased: list[str] = field(default_factory=list)
    _output_bytes: int = 0

    @property
    def is_full(self) -> bool:
        return self._output_bytes >= _MOST_OUTPUT_BYTES

    @property
    def taken(self) -> int:
        """How many input records it consumed."""
        return sum(self.tally[name] for name in TAKEN)

    def add_regret(self, key: bytes | None, regret: Regret, trace: bytes = b"") -> None:
        self.add(Output.REGRET, key, regret, trace)
        self.distribution_regret += regret["step"]["distribution"]
        self.state_space_regret += regret["step"]["state_space"]
        if regret["replaces"]:
            self.tally["replaced_trips"] += len(regret["replaces"])
        if regret["hit"] is not None:
            tally = self.tally
            tally["scored_trips"] += 1
            tally["hits"] += regret["hit"]
            tally["regret_model_hits"] += bool(regret["regret_model_hit"])

    def add_dead_letter(self, key: bytes | None, letter: DeadLetter, trace: bytes = b"") -> None:
        self.add(Output.DEAD_LETTERS, key and key[:QUOTED_BYTES], letter, trace)
        self.dead_letters[letter["reason"]] += 1

    def add(self, output: Output, key: bytes | None, event: object, trace: bytes = b"") -> None:
        value = self.encoders[output](event)
        if trace:
            self.traces[output, len(self.outputs[output])] = trace
        self.outputs[output].append((key, value))
        self._output_bytes += len(value)
