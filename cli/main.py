"""The `tripcast` command. Each subcommand is imported only when called, so help is quick."""

import sys
from importlib import import_module
from keyword import iskeyword

import click

from ..schemas.errors import TripcastError

COMMANDS = {
    "run": "Predict and learn from a file of trips, in one go.",
    "simulate": "Write a synthetic fleet's trips or GPS fixes.",
    "topics": "Create the Kafka topics, or check them.",
    "worker": "Run one Faust worker. Start more to scale out.",
    "replay": "Publish a file to the input topics.",
    "evaluate": "Run the paper's experiments on a file, and write a report.",
    "fit": "Fit the context predictor's weights to a fleet.",
    "segment": "Turn raw GPS fixes into trips.",
    "dashboard": "Serve the live regret dashboard.",
    "inspect": "Read a few records of a topic, and suggest the flags for it.",
    "bridge": "Turn a platform's topic into the input topics.",
    "seed": "Teach a running application older trips.",
    "forget": "Erase what was learned about vehicles.",
    "export": "Copy an application's learned state to a folder.",
    "import": "Load an export into an application that has no state.",
    "retire": "Delete the state of an application that another has imported.",
    "restore": "Put a lost changelog back from a worker's data folder.",
}


def load_command(name: str) -> click.Command:
    """Its module and its function have its name, with an underscore after a keyword."""
    name += "_" * iskeyword(name)
    command: click.Command = getattr(import_module(f"tripcast.cli.{name}"), name)
    return command


class LazyGroup(click.Group):
    """Imports a command's module only when it is called or listed, so that each starts quickly."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return load_command(cmd_name) if cmd_name in COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(cls=LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="tripcast")
def tripcast() -> None:
    """Say where a vehicle is going when its trip starts, and learn when it ends.

    \b
    Try it with no set-up:
      tripcast simulate --vehicles 20 --days 60 --out trips.csv
      tripcast run trips.csv --out results
    """


def main() -> None:
    try:
        tripcast(max_content_width=100)
    except TripcastError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(error.exit_status)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        click.echo(f"Error: {where}{error.strerror or error}", err=True)
        sys.exit(1)
