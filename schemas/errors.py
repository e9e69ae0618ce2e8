"""Failures that a user can act on. The command line prints them as one line, with no traceback."""


class TripcastError(Exception):
    """The job failed. The message names the cause and what to do."""

    exit_status = 1


class UnusableInputError(TripcastError):
    """The call, a setting or a file cannot be used as given."""

    exit_status = 2
