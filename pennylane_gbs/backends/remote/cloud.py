"""Careful requests to a server of the Xanadu Cloud protocol, through xcc."""

import copy
import time
from collections.abc import Callable
from typing import Any, TypeVar

from ...errors import RemoteError

T = TypeVar("T")

_FIRST_WAIT, _LONGEST_WAIT = 0.05, 30.0
_OTHER_SERVER = (
    "Pass connection=xcc.Connection(...) for a server that speaks its protocol, or try "
    "pennylane_gbs.testing.LocalCloud."
)


class Missing(RemoteError):
    """The server says that there is no such thing."""


def open_connection(connection: Any) -> Any:
    """A private copy of the connection, or one from the user's xcc settings. Nothing is sent."""
    import xcc

    if connection is None:
        settings = xcc.Settings()
        _check_host(settings.HOST, "Your xcc settings name")
        if not (settings.REFRESH_TOKEN or settings.ACCESS_TOKEN):
            raise ValueError(
                f"Your xcc settings hold no token. Set one with xcc config. {_OTHER_SERVER}"
            )
        return xcc.Connection.load(settings)
    if not hasattr(connection, "request"):
        raise ValueError(
            f"connection must be an xcc.Connection, not a {type(connection).__name__}."
        )
    _check_host(connection.host, "connection names")
    return copy.copy(connection)


def _check_host(host: str, subject: str) -> None:
    if f".{host}".lower().strip().rstrip(".").endswith(".xanadu.ai"):
        raise ValueError(
            f"{subject} the Xanadu Cloud, which closed in January 2026. {_OTHER_SERVER}"
        )


def status_of(error: Exception) -> int | None:
    """The HTTP status behind an error, if the server answered."""
    return getattr(getattr(error, "response", None), "status_code", None)


def is_final(error: Exception) -> bool:
    """Whether the server refused the request for good. A wrong refresh token gets 400, not 401."""
    status = status_of(error)
    return status is not None and 400 <= status < 500 and status not in (401, 408, 429)


class Session:
    """Retries reads, and keeps tokens out of every message."""

    def __init__(self, connection: Any, retries: int) -> None:
        self.connection, self.retries = connection, retries
        self._tokens: set[str] = set()
        self._note_tokens()

    def _note_tokens(self) -> None:
        for token in (self.connection.refresh_token, self.connection.access_token):
            if isinstance(token, str) and token.strip():
                self._tokens |= {token, token.strip(), repr(token)[1:-1]}

    def scrub(self, text: Any) -> str:
        self._note_tokens()
        text = str(text)
        for token in sorted(self._tokens, key=len, reverse=True):
            text = text.replace(token, "[token]")
        return text[:500]

    def pause(self, attempt: int, deadline: float) -> None:
        wait = min(_FIRST_WAIT * 2**attempt, _LONGEST_WAIT, deadline - time.monotonic())
        time.sleep(max(wait, 0))

    def read(self, action: str, request: Callable[[], T], deadline: float, remedy: str = "") -> T:
        """The result of a request that is safe to repeat."""
        for attempt in range(self.retries + 1):
            self._note_tokens()
            try:
                return request()
            except Exception as error:  # transport, HTTP, JSON and zip errors share no base class
                cause, final = self.scrub(f"{type(error).__name__}: {error}"), is_final(error)
                kind = Missing if status_of(error) == 404 else RemoteError
            if final or attempt == self.retries or time.monotonic() >= deadline:
                break
            self.pause(attempt, deadline)
        # Raised out here, so that no request with its headers hangs on the exception.
        hint = (
            "Check the target and the token." if final else "Try again when the server is working."
        )
        raise kind(f"Could not {action} ({cause}). {hint} {remedy}".strip())
