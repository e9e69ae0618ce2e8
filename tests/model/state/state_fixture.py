"""Write the fixture of the present state format: `python -m tests.model.state.state_fixture`.

Run it once for each new format. A released format's fixture is never written again.
"""

import gzip
import json
from base64 import b64encode
from dataclasses import astuple
from pathlib import Path

from tests.model.driving import Car, untidy_events
from tripcast.model.registry import DEFAULT_PREDICTOR
from tripcast.model.state.envelope import STATE_FORMAT

MODELS = (
    {"predictor": DEFAULT_PREDICTOR},
    {"predictor": "bayes", "max_history_trips": 30},
    {"predictor": "expert", "places": "v2"},
)


def fixture_path(state_format):
    return Path(__file__).with_name(f"synthetic-state-format-{state_format}.json.gz")


def record(settings):
    """A vehicle's stored forms, and what it then makes of more events, a repeat among them."""
    car, events = Car(**settings), untidy_events(seed=1, trips=80)
    for event in events[:110]:
        car.apply(event)
        car.save()
    return {
        "settings": settings,
        "model_version": car.spec.version,
        "parts": {name.decode(): b64encode(part).decode() for name, part in car.parts.items()},
        "whole": b64encode(car.vehicle.to_bytes()).decode(),
        "places": car.vehicle.places(),
        "events": [astuple(event) for event in events[109:]],
        "outputs": [car.apply(event) for event in events[109:]],
    }


if __name__ == "__main__":
    text = json.dumps([record(settings) for settings in MODELS])
    fixture_path(STATE_FORMAT).write_bytes(gzip.compress(text.encode(), mtime=0))
