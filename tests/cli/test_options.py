import os
from typing import Literal

import click
import pytest
from click.testing import CliRunner
from pydantic import Field

from tripcast.cli import options
from tripcast.cli.help import chosen_settings
from tripcast.cli.main import COMMANDS, tripcast
from tripcast.schemas.errors import UnusableInputError
from tripcast.schemas.settings import Settings
from tripcast.streams.kafka.settings import KafkaSettings


class SampleSettings(Settings):
    radius_m: float = Field(default=100, gt=0, description="A number.")
    from_: Literal["earliest", "latest"] = Field(default="earliest", description="A keyword.")
    loud: bool = Field(default=False, description="A switch.")
    tag: tuple[str, ...] = Field(default=(), description="Repeatable.")
    port: int = Field(default=80, description="As a Service named tripcast sets it.")
    worker_port: int | None = Field(default=None, description="And one named tripcast-worker.")


@options.command(sample=SampleSettings, kafka=KafkaSettings)
def probe(sample, kafka):
    return sample, kafka


@pytest.fixture
def call(tmp_path, monkeypatch):
    """Runs `probe` with these flags, variables and file, and returns its sample settings."""
    for name in [name for name in os.environ if name.startswith("TRIPCAST_")]:
        monkeypatch.delenv(name)

    def called(*flags, toml=None, **variables):
        if toml is not None:
            path = tmp_path / "settings.toml"
            path.write_bytes(toml if isinstance(toml, bytes) else toml.encode())
            flags = (*flags, "--config", str(path))
        env = {f"TRIPCAST_{name.upper()}": value for name, value in variables.items()}
        how = {"catch_exceptions": False, "standalone_mode": False}
        return CliRunner().invoke(probe, flags, env=env, **how).return_value[0]

    return called


def test_flag_then_variable_then_file_then_default(call):
    assert call("--radius-m", "1", radius_m="2", toml="radius_m = 3").radius_m == 1
    assert call(radius_m="2", toml="radius_m = 3").radius_m == 2
    assert call(toml="radius_m = 3").radius_m == 3
    assert call().radius_m == 100


def test_an_empty_variable_is_unset(call):
    assert call(radius_m="", loud="", toml="radius_m = 3\nloud = true") == SampleSettings(
        radius_m=3, loud=True
    )


def test_a_switch_can_be_turned_off_at_each_level(call):
    assert call(toml="loud = true").loud
    assert not call(loud="false", toml="loud = true").loud
    assert not call("--no-loud", loud="1").loud


def test_a_setting_named_after_a_keyword(call):
    assert call("--from", "LATEST").from_ == "latest"
    assert call(**{"from": "latest"}).from_ == "latest"
    assert call(toml='from = "latest"').from_ == "latest"
    assert call("--from", "earliest", toml='from = "latest"').from_ == "earliest"


def test_repeated_flags_replace_the_files_list(call):
    assert call(toml='tag = ["a b", "c"]').tag == ("a b", "c")
    assert call("--tag", "x y", "--tag", "z", toml='tag = ["a"]').tag == ("x y", "z")


def test_a_file_may_have_dashes_and_a_byte_order_mark_and_be_named_by_a_variable(call, tmp_path):
    path = tmp_path / "other.toml"
    path.write_text("radius-m = 3", encoding="utf-8-sig")
    assert call(config=str(path)).radius_m == 3


def test_one_file_serves_every_command(call):
    assert call(toml='radius_m = 3\npartitions = 6\nformat = "mds"').radius_m == 3


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"radius_m": "wide"}, "--radius-m: .*number"),
        ({"radius_m": "nan"}, "--radius-m: "),
        ({"toml": "radius_m = 0"}, "--radius-m: .*greater than 0"),
        ({"toml": 'brokers = "x"'}, "'brokers' is not a setting; did you mean broker"),
        ({"toml": "[qqq]\nloud = true"}, "'qqq' is not a setting"),
        ({"toml": "radius_m: 3"}, "is not TOML.*line 1"),
        ({"toml": b"tag = ['\xe5']"}, "is not TOML in UTF-8"),
        ({"config": "no-such.toml"}, "cannot read no-such.toml"),
        ({"ends_topic": "trip-starts"}, "same name"),
        ({"app_id": "two words"}, "--app-id: "),
    ],
)
def test_a_wrong_setting_gets_one_line_that_names_it(call, given, message):
    with pytest.raises(UnusableInputError, match=message) as refusal:
        call(**given)
    assert "\n" not in str(refusal.value)


def test_a_wrong_choice_lists_the_right_ones(call):
    with pytest.raises(click.BadParameter, match="'earliest', 'latest'"):
        call("--from", "now")


@pytest.mark.parametrize("toml", ["sasl_password = 41414141", "sasl_password = '41414141"])
def test_an_error_never_quotes_a_secret(call, toml):
    with pytest.raises(UnusableInputError) as refusal:
        call(toml=toml)
    assert "41414141" not in str(refusal.value)


@pytest.mark.parametrize("name", COMMANDS)
def test_help_all_describes_every_option(name):
    command = tripcast.get_command(None, name)
    shown = CliRunner().invoke(tripcast, [name, "--help-all"], catch_exceptions=False).output
    for option in command.params:
        if isinstance(option, click.Option) and not option.hidden:
            assert option.opts[0] in shown
            assert option.help and not option.help.startswith("None")


@pytest.mark.parametrize("name", COMMANDS)
def test_help_fits_two_screens_and_shows_the_chosen_settings(name):
    shown = CliRunner().invoke(tripcast, [name, "--help"], terminal_width=100).output
    assert len(shown.splitlines()) <= 80
    assert "--help-all" in shown
    chosen = [each for names in chosen_settings(name).values() for each in names]
    assert chosen
    assert [each for each in chosen if f"  {options.flag(each)} " not in shown] == []


@pytest.mark.parametrize("link", ["tcp://10.96.0.7:8050", "udp://[fd00::7]:53"])
def test_the_variable_of_a_kubernetes_service_is_no_setting(call, link):
    assert call(port=link, worker_port=link, toml="port = 1") == SampleSettings(port=1)
    assert call(port="2").port == 2
    with pytest.raises(UnusableInputError, match="--port"):
        call("--port", link)
