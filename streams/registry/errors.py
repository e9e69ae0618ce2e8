"""What is met by waiting and asking again."""

from ...schemas.errors import TripcastError


class RegistryUnavailableError(TripcastError):
    """The registry gave no answer that says anything about the schema. Ask again later."""


class NotYetError(Exception):
    """The registry lacks a schema, but its record is so new that a replica may only be behind."""
