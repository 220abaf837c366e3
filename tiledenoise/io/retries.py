"""Requests to servers, repeated after failures that tend to pass."""

import random
import socket
import ssl
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

Result = TypeVar("Result")

WAITS = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4)
"""The seconds before each further attempt, at most. Each is drawn at random, so that workers spread out."""
LONGEST_WAIT, DEADLINE = 30, 120
"""The longest wait that a server can ask for, and the seconds after which no attempt starts."""
_STATUSES = (408, 429, 500, 502, 503, 504, 507, 509, *range(520, 525))
_S3_CODES = ("RequestTimeout", "SlowDown", "Throttling")
# By name, as aiohttp and botocore are optional and slow to import.
_NETWORK_ERRORS = {
    "ClientConnectionError",
    "ClientPayloadError",
    "ConnectionError",
    "HTTPClientError",
    "IncompleteRead",
    "IncompleteReadError",
    "ResponseParserError",
    "TimeoutError",
}


def causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def has_cause(error: BaseException, *names: str) -> bool:
    return any(kind.__name__ in names for cause in causes(error) for kind in type(cause).__mro__)


def answer(error: BaseException) -> tuple[int | None, Any]:
    """The HTTP status and headers behind an error of aiohttp or botocore."""
    for cause in causes(error):
        if isinstance(status := getattr(cause, "status", None), int):
            return status, getattr(cause, "headers", None) or {}
        if isinstance(response := getattr(cause, "response", None), dict):
            facts = response.get("ResponseMetadata", {})
            slow = response.get("Error", {}).get("Code") in _S3_CODES
            return 503 if slow else facts.get("HTTPStatusCode"), facts.get("HTTPHeaders", {})
    return None, {}


def may_pass(error: BaseException) -> bool:
    for cause in causes(error):
        misnamed = isinstance(cause, socket.gaierror) and cause.errno != socket.EAI_AGAIN
        if misnamed or isinstance(cause, ssl.SSLCertVerificationError):
            return False
    return answer(error)[0] in _STATUSES or has_cause(error, *_NETWORK_ERRORS)


def retried(request: Callable[[], Result]) -> Result:
    """The result of `request`, or its last error."""
    start = time.monotonic()
    for wait in WAITS:
        try:
            return request()
        except Exception as error:
            if not may_pass(error) or time.monotonic() - start > DEADLINE:
                raise
            asked = str(answer(error)[1].get("retry-after", ""))
            time.sleep(min(int(asked), LONGEST_WAIT) if asked.isdecimal() else wait * random.uniform(0.5, 1))
    return request()
