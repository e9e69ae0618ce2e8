"""Tokens for SASL OAUTHBEARER, shared by all of a process's clients and renewed in good time."""

import asyncio
import base64
import gc
import json
import logging
import ssl
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

from ...schemas.errors import TripcastError
from .settings import KafkaSettings

log = logging.getLogger(__name__)
# It logs each request, ours and the registry client's, at the level of our own news.
logging.getLogger("httpx2").setLevel(logging.WARNING)

_TIMEOUT_S = 4
# After a failure, so that a hundred clients do not each wait for a provider that is down.
_PAUSE_S = 2
# RFC 6749's codes. Nothing else of an answer is shown, since it may echo the secret.
_ERROR_CODES = "invalid_client", "invalid_scope", "unauthorized_client", "invalid_request"
# A list, since appending and popping need no lock.
_callbacks_under_way: list[None] = []


@dataclass(frozen=True)
class Token:
    """A bearer token, and when it expires in seconds since 1970."""

    value: str = field(repr=False)
    expires_s: float


class TokenSource:
    """Renews its token halfway to expiry, and keeps to the old one while that fails."""

    def __init__(self, fetch: Callable[[], Token], extensions: dict[str, str]) -> None:
        self._fetch = fetch
        self._extensions = extensions
        self._lock = threading.Lock()
        self._token = Token("", 0)
        self._renew_s = 0.0
        self._failure = ""

    def current(self) -> Token:
        """May block. Raises `TripcastError` if there is no valid token to be had."""
        with self._lock:
            if time.time() >= self._renew_s:
                self._renew()
            if time.time() >= self._token.expires_s:
                raise TripcastError(self._failure or "a new token has expired; check the clock")
            return self._token

    def for_librdkafka(self, _config: str) -> tuple[str, float, str, dict[str, str]]:
        """While there is no new token it gets the old one, and so soon asks again.

        Given none, a new client would fail to be made, and an old one wait ten seconds.
        """
        # This is one of librdkafka's own threads. If the garbage collector ran on it and found that
        # thread's client, destroying the client would abort the process.
        _callbacks_under_way.append(None)
        gc.disable()
        try:
            token = self._current_or_stale()
            return token.value, token.expires_s, "tripcast", self._extensions
        finally:
            _callbacks_under_way.pop()
            if not _callbacks_under_way:
                gc.enable()

    async def token(self) -> str:
        """For aiokafka, which tries again after an OSError."""
        try:
            return (await asyncio.to_thread(self.current)).value
        except TripcastError as error:
            raise ConnectionError(str(error)) from None

    def extensions(self) -> dict[str, str]:
        return self._extensions

    def _current_or_stale(self) -> Token:
        try:
            return self.current()
        except TripcastError:
            if not self._token.value:
                raise
            return Token(self._token.value, time.time() + _PAUSE_S)

    def _renew(self) -> None:
        try:
            self._token = self._fetch()
        except TripcastError as error:
            if self._token.value and str(error) != self._failure:
                log.warning("Cannot renew the token: %s", error)
            self._failure, self._renew_s = str(error), time.time() + _PAUSE_S
        else:
            self._failure, self._renew_s = "", (time.time() + self._token.expires_s) / 2


def token_source(kafka: KafkaSettings) -> TokenSource:
    """The same one for the same credentials."""
    secret = kafka.oauth_client_secret
    return _shared_source(
        kafka.msk_region,
        kafka.oauth_token_url or "",
        kafka.oauth_client_id or "",
        secret.get_secret_value() if secret else "",
        kafka.oauth_scope,
        kafka.oauth_extension,
    )


@cache
def _shared_source(
    msk_region: str | None,
    url: str,
    client_id: str,
    secret: str,
    scope: str | None,
    extensions: tuple[str, ...],
) -> TokenSource:
    fetch = (
        partial(_signed_for_msk, msk_region)
        if msk_region
        else partial(_by_client_credentials, url, client_id, secret, scope)
    )
    return TokenSource(fetch, dict(pair.split("=", 1) for pair in extensions))


def _by_client_credentials(url: str, client_id: str, secret: str, scope: str | None) -> Token:
    # Only a process that signs in this way pays for loading these.
    from authlib.integrations.httpx_client import OAuth2Client, OAuthError
    from httpx2 import ConnectError, HTTPError, HTTPStatusError, InvalidURL, Response

    trusted, asked_s = ssl.create_default_context(), time.time()
    try:
        with OAuth2Client(client_id, secret, scope=scope, verify=trusted) as client:
            client.register_compliance_hook("access_token_response", Response.raise_for_status)
            answer = client.fetch_token(url, grant_type="client_credentials", timeout=_TIMEOUT_S)
        value = answer["access_token"]
        if "expires_in" in answer:
            return Token(value, asked_s + float(answer["expires_in"]))
        claims = json.loads(base64.urlsafe_b64decode(value.split(".")[1] + "=="))
        return Token(value, float(claims["exp"]))
    except HTTPStatusError as refusal:
        cause = _explain(refusal.response.status_code, refusal.response.text)
        raise TripcastError(f"{url} gives no token: {cause}") from None
    except (HTTPError, InvalidURL) as error:
        # Any other error may quote the answer.
        cause = str(error) if isinstance(error, ConnectError) else type(error).__name__
        raise TripcastError(f"cannot reach {url} for a token: {cause}") from None
    except (OAuthError, ValueError, LookupError, TypeError, AttributeError):
        raise TripcastError(
            f"{url} answers with no token and expiry; check --oauth-token-url"
        ) from None


def _explain(status: int, answer: str) -> str:
    if status not in (400, 401, 403):
        return f"HTTP {status}"
    codes = "".join(f" {code}" for code in _ERROR_CODES if code in answer)
    return f"HTTP {status}{codes}; check --oauth-client-id, --oauth-client-secret and --oauth-scope"


def _signed_for_msk(region: str) -> Token:
    try:
        from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
    except ImportError:
        raise TripcastError(
            "msk_region needs AWS's signer; install tripcast with its extra: "
            "pip install 'tripcast[msk]'"
        ) from None
    try:
        value, expires_ms = MSKAuthTokenProvider.generate_auth_token(region)
    except Exception as error:  # With no credentials it fails on an attribute of None.
        raise TripcastError(
            f"cannot sign in to MSK ({type(error).__name__}); give this process AWS credentials, "
            "as for the AWS CLI"
        ) from None
    return Token(value, expires_ms / 1000)
