"""Which settings `--help` shows: those that people choose. `--help-all` has every one."""

_KAFKA = {"Kafka": "broker app_id security_protocol"}
_INPUTS = {
    "Kafka": "broker app_id security_protocol schema_registry_url",
    "Inputs": "positions starts_topic ends_topic positions_topic",
}
_FILE = {"Reading the file": "column field vehicle_from date_order speed_unit timezone"}
_MODEL = {"Model": "predictor places eps_m weights_file"}
_UNDER_WAY = {"Under way": "zones_file update_interval_s"}

# For each command, its headings and their settings. Its own options are always shown.
_CHOSEN: dict[str, dict[str, str]] = {
    "run": _FILE | _MODEL | _UNDER_WAY | {"Broker and dashboard": "broker port"},
    "simulate": {"The fleet": "vehicles days seed points fix_interval_s"},
    "topics": {"New topics": "partitions replication retention_days"} | _INPUTS,
    "worker": _INPUTS
    | {"Records": "field carry timezone output_format"}
    | _MODEL
    | _UNDER_WAY
    | {"Privacy": "keep_days"}
    | {"This worker": "data_dir from_ standby_replicas host worker_port token"},
    "replay": {"Pace": "speed"} | _FILE | _INPUTS,
    "evaluate": {"The study": "filter min_trips processes"} | _FILE | _MODEL,
    "fit": {"Fitting": "from_scratch mix_synthetic folds"} | _FILE,
    "segment": _FILE | {"Cutting": "cut stop_s ignition_off_s max_accuracy_m"},
    "dashboard": _KAFKA
    | {"Serving": "host port token", "Data": "index_dir index_days shadow_topic tile_url"},
    "inspect": {"Records": "records kind field timezone", "Kafka": _INPUTS["Kafka"]},
    "bridge": {"The platform": "format platform_topic platform_broker field traccar_trips"}
    | _INPUTS,
    "seed": _FILE | {"Kafka": "broker app_id security_protocol positions partitioner"},
    "forget": _KAFKA | {"Times": "timezone"},
    "export": _KAFKA,
    "import": _INPUTS | {"Placing vehicles": "partitioner"},
    "retire": _KAFKA | {"The copies": "data_dir"},
    "restore": _KAFKA | {"The copies": "data_dir"},
}


def chosen_settings(command: str) -> dict[str, list[str]]:
    """By heading, the names of the settings that `tripcast COMMAND --help` shows."""
    return {title: names.split() for title, names in _CHOSEN.get(command, {}).items()}
