"""The schemas of stop events hold the fields of their type, in every format."""

from importlib.resources import files

import pytest

from tests.schemas.codecs.test_binary_codecs import example_of
from tests.schemas.test_json_schemas import validator
from tripcast.schemas.codecs.avro import AvroCodec
from tripcast.schemas.codecs.protobuf import ProtobufCodec
from tripcast.schemas.outputs import PlannedArrival
from tripcast.schemas.stops import StopEvent


@pytest.mark.parametrize("nulls", [False, True])
@pytest.mark.parametrize(
    ("codec_of", "path"),
    [(AvroCodec, "avro/vehicle-stops.avsc"), (ProtobufCodec, "protobuf/vehicle-stops.proto")],
)
def test_a_stop_event_comes_back_whole(codec_of, path, nulls):
    codec = codec_of((files("tripcast.schemas") / path).read_text())
    event = example_of(StopEvent, nulls=nulls)
    found = codec.decode(codec.encode(event))
    assert not found.pop("carried", None)
    assert found == event


def test_the_json_schema_has_the_fields_of_a_stop_event():
    assert set(validator("vehicle-stops").schema["required"]) == StopEvent.__required_keys__


@pytest.mark.parametrize("topic", ["trip-predictions", "trip-updates", "vehicle-stops"])
def test_every_forecast_describes_planned_stops_alike(topic):
    planned = validator(topic).schema["properties"]["planned"]
    assert planned == validator("vehicle-stops").schema["properties"]["planned"]
    assert set(planned["items"]["properties"]) == PlannedArrival.__required_keys__
