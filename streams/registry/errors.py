"""The one failure of a registry that is met by waiting."""

from tripcast.schemas.errors import TripcastError


class RegistryUnavailableError(TripcastError):
    """The registry gave no answer that says anything about the schema. Ask again later."""
