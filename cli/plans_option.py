"""The option that `run`, `replay` and `evaluate` share."""

from pathlib import Path

import click

plans_file_option = click.option(
    "--plans-file",
    type=click.Path(path_type=Path, readable=False),
    help="The vehicles' planned stops: JSON Lines of plans, or a table with a row for each stop.",
)
