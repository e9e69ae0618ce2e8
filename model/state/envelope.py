"""What stored bytes begin with, so that they are read only if they are sound and understood."""

import struct

from xxhash import xxh3_64_intdigest as digest

from ...schemas.errors import TripcastError

# Of the envelope, the parts and the buffer's offsets. What lies in them has section versions.
STATE_FORMAT = 2

_ENVELOPE = struct.Struct("<4sIQQ")  # Magic, format, digest of the settings, digest of the body.


def seal(magic: bytes, settings_digest: int, body: bytes) -> bytes:
    return (
        _ENVELOPE.pack(magic, STATE_FORMAT, settings_digest, digest(body, settings_digest)) + body
    )


def unseal(magic: bytes, settings_digest: int, data: bytes) -> tuple[int, memoryview]:
    """The format, and the body."""
    if len(data) < _ENVELOPE.size or data[:4] != magic:
        raise corrupt("it does not begin as a vehicle's state does")
    _, state_format, their_settings, body_digest = _ENVELOPE.unpack_from(data)
    if state_format > STATE_FORMAT:
        raise NewerStateError(
            f"a vehicle's state has format {state_format}, and this tripcast reads up to "
            f"{STATE_FORMAT}; upgrade tripcast"
        )
    body = memoryview(data)[_ENVELOPE.size :]
    if state_format < 1 or digest(body, their_settings) != body_digest:
        raise corrupt("its checksum is wrong")
    if their_settings != settings_digest:
        raise OtherSettingsError(
            "a vehicle's state was learned with other model settings; "
            "go back to those, or relearn from the trips"
        )
    return state_format, body


class CorruptStateError(TripcastError):
    """The bytes are damaged. Another copy of them may be sound."""


class NewerStateError(TripcastError):
    """A later release wrote the bytes, and they must not be overwritten."""


class OtherSettingsError(TripcastError):
    """The bytes are sound, but mean nothing under these settings."""


class MissingSectionError(TripcastError):
    """The bytes are sound, but lack something that cannot be rebuilt from the history."""


def corrupt(why: str) -> CorruptStateError:
    return CorruptStateError(f"a vehicle's state is corrupt: {why}; restore it from a sound copy")
