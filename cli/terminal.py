"""Progress and notices. Both go to stderr, which leaves stdout to results."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

import click
from tqdm import tqdm

from ..schemas.errors import TripcastError


def notice(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


def progress_bar(label: str, total: int | None, unit: str) -> "tqdm[NoReturn]":
    """A bar that shows only on a terminal."""
    return tqdm(
        desc=label, total=total, unit=f" {unit}", unit_scale=True, leave=False, disable=None
    )


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Wrap the import of a part whose libraries a worker does not install."""
    try:
        yield
    except ModuleNotFoundError as error:
        name = click.get_current_context().info_name
        raise TripcastError(
            f"{name} needs {error.name}; install tripcast with its extra: "
            f"pip install 'tripcast[{extra}]'"
        ) from None
