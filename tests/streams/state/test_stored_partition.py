"""A partition that an earlier release wrote opens whole: checkpoint, erasures and held events.

`python -m tests.streams.state.test_stored_partition` writes the fixture of a new format.
"""

import json
from base64 import b64decode, b64encode
from dataclasses import replace
from pathlib import Path

import pytest

from tests.support.driver import Driver
from tests.support.records import at, commute
from tripcast.streams.state.checkpoint import PARTITION_FORMAT, Checkpoint
from tripcast.streams.state.keys import CHECKPOINT_KEY

*BEFORE, WITHHELD_START, HELD_END = commute("erased", range(3)) + commute("kept", range(4))
AFTER = [WITHHELD_START, *commute("kept", [4]), *commute("erased", [2, 6, 7])]


def fixture_path(state_format):
    return Path(__file__).with_name(f"synthetic-partition-format-{state_format}.json")


def first_part():
    driver = Driver(predictor="bayes")
    driver.work([*BEFORE, HELD_END])
    driver.forget("erased", at(5))
    driver.work()
    model_settings = driver.rules.model.state_settings
    checkpoint = Checkpoint(driver.positions, ("s", "e"), 4, model_settings, ["murmur2"], "1")
    return driver, checkpoint


@pytest.mark.parametrize("state_format", range(1, PARTITION_FORMAT + 1))
def test_it_goes_on_as_if_it_had_never_stopped(state_format):
    saved = json.loads(fixture_path(state_format).read_text())
    entries = {b64decode(key): b64decode(value) for key, value in saved.items()}
    unbroken, checkpoint = first_part()
    assert (
        replace(Checkpoint.from_bytes(entries[CHECKPOINT_KEY]), format=PARTITION_FORMAT)
        == checkpoint
    )

    restored, _ = first_part()
    restored.store.entries.clear()
    restored.store.write(entries)
    restored.erasures.clear()
    restored.restart()
    assert len(restored.engine.held) == 1
    found = restored.work(AFTER)
    assert found == unbroken.work(AFTER)
    assert [event["end_place"] for event in found.regret["erased"][6:]] == [None, None, 2, 3]


if __name__ == "__main__":
    driver, checkpoint = first_part()
    entries = driver.store.entries | {CHECKPOINT_KEY: checkpoint.to_bytes()}
    encoded = {b64encode(key).decode(): b64encode(value).decode() for key, value in entries.items()}
    fixture_path(PARTITION_FORMAT).write_text(json.dumps(encoded, indent=1) + "\n")
