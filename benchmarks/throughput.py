"""Events a second on a backlog: against the peers, with two workers, and with many vehicles."""

from contextlib import ExitStack
from functools import partial
from statistics import mean

from benchmarks.bench import Bench
from benchmarks.fleet import SyntheticFleet
from benchmarks.processes import watching_memory
from benchmarks.stage import PARTITIONS, Stage
from tests.support.workers import WorkerProcess, wait_until_shared

_UNIT = "events a second"
# Plain Faust gets only the first events, so that its rounds last about as long.
_FAUST_SHARE = 0.2


def against_peers(bench: Bench) -> None:
    history = mean(each.trips_seen for each in bench.fleet().distinct)
    print(f"{bench.scale.vehicles:,} vehicles with {history:,.0f} trips of history on average")
    ours, two, faust, quix, _, _ = bench.medians(
        {
            "tripcast": partial(_tripcast, bench, workers=1),
            "tripcast, two workers": partial(_tripcast, bench, workers=2),
            "Faust, no model": partial(_peer, bench, "plain_faust", share=_FAUST_SHARE),
            "Quix Streams, our model": partial(_peer, bench, "quix", with_model=True),
            "Quix Streams, no model": partial(_peer, bench, "quix"),
            "confluent-kafka alone": partial(_peer, bench, "bare_kafka"),
        },
        _UNIT,
    )
    print(f"against Faust with no model: {ours / faust:.2f}× (goal: 6× or more)")
    print(f"against Quix Streams with our model: {ours / quix:.2f}× (goal: 2.5× or more)")
    print(f"two workers against one: {two / ours:.2f}×")


def many_vehicles(bench: Bench) -> None:
    few, many = bench.fleet(), bench.fleet(bench.scale.many_vehicles)
    with bench.stage() as small, bench.stage() as large:
        small.seed(few)
        large.seed(many, in_changelog=False)
        print(f"RocksDB: {large.state_bytes() / len(many.keys) / 1024:.0f} KiB a vehicle")
        with small.worker() as one, large.worker() as other:
            one.wait_ready()
            other.wait_ready()
            events = bench.scale.round_events
            two_trips = 4 * len(many.keys)
            with watching_memory(other.process.pid) as memory:
                with_few, with_many = bench.medians(
                    {
                        f"{len(few.keys):,} vehicles": partial(drain, small, few, events, one),
                        f"{len(many.keys):,} vehicles": partial(
                            drain, large, many, two_trips, other
                        ),
                    },
                    _UNIT,
                )
    print(f"many against few: {with_many / with_few:.2f}× (goal: 0.7× or more)")
    print(f"memory with many: {memory} (goal: under 1,024 MiB, and level)")


def drain(stage: Stage, fleet: SyntheticFleet, events: int, *workers: WorkerProcess) -> float:
    """The rate at which running workers clear a backlog of the fleet's next events."""
    published = stage.publish(fleet.drive(events))
    return stage.events_a_second(published, *(worker.process for worker in workers))


def _tripcast(bench: Bench, workers: int) -> float:
    fleet = bench.fleet()
    with bench.stage() as stage, ExitStack() as stack:
        stage.seed(fleet)
        running = [stack.enter_context(stage.worker()) for _ in range(workers)]
        wait_until_shared(running, len(PARTITIONS))
        return drain(stage, fleet, bench.scale.round_events, *running)


def _peer(bench: Bench, module: str, *, share: float = 1, with_model: bool = False) -> float:
    fleet = bench.fleet()
    with bench.stage() as stage:
        events = stage.publish(fleet.drive(round(share * bench.scale.round_events)))
        arguments = []
        if with_model:
            histories = stage.folder / "histories"
            histories.mkdir()
            for number, key in enumerate(fleet.keys):
                (histories / key.decode()).write_bytes(fleet.original_of(number).whole)
            arguments.append(histories)
        with stage.peer(module, *arguments) as process:
            return stage.events_a_second(events, process)
