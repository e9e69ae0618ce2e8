import orjson
import pytest
from confluent_kafka import Message

from tripcast.schemas.settings import EventSettings
from tripcast.streams.bridge.forwarding import Forwarder
from tripcast.streams.bridge.settings import BridgeSettings
from tripcast.streams.bridge.translating import Translator
from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.streams.registry.formats import Formats

FIX = {"vehicle_id": "van", "time": "2026-03-02T07:00:00Z", "lat": 57.7011, "lon": 11.9}
UNDATED = FIX | {"time": "soon"}


def forwarded(*records, field=()):
    kafka, events = KafkaSettings(positions="cut"), EventSettings(field=field)
    translator, formats = Translator(BridgeSettings(format="custom"), events, "cut"), Formats(kafka)
    values = (each if type(each) is bytes else orjson.dumps(each) for each in records)
    batch = [Message("theirs", 0, at, b"key", value) for at, value in enumerate(values)]
    outgoing, _ = Forwarder(translator, kafka, formats, formats).forward(batch)
    return [orjson.loads(each.value) for each in outgoing]


def test_the_private_mark_is_passed_on_by_our_name_or_the_platforms():
    found = forwarded(FIX | {"private": True}, FIX | {"private": False}, FIX)
    assert [each.get("private") for each in found] == [True, None, None]
    found = forwarded(FIX | {"use": "private"}, FIX | {"use": "business"}, field=["private=use"])
    assert [each.get("private") for each in found] == [True, None]


def test_a_bad_item_of_a_list_costs_only_itself():
    letter, *fixes = forwarded([FIX, UNDATED, FIX | {"lon": 12}])
    assert (letter["reason"], [each["lon"] for each in fixes]) == ("bad_time", [11.9, 12])


@pytest.mark.parametrize(
    ("records", "field", "is_quoted"),
    [
        ([UNDATED | {"private": False}], [], True),
        ([UNDATED | {"private": True}], [], False),
        ([FIX | {"private": True}, UNDATED], [], False),
        ([orjson.dumps(FIX | {"private": True})[:-1]], [], False),
        ([UNDATED], ["private=use"], False),
    ],
)
def test_a_dead_letter_quotes_nothing_that_may_be_of_a_private_trip(records, field, is_quoted):
    letter = forwarded(*records, field=field)[-1]
    assert ("57.7011" in str(letter), letter["offset"]) == (is_quoted, len(records) - 1)
