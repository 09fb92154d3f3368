"""One HTTP request, bounded in time and size. Its errors name the host and nothing more."""

import ssl
import time
from collections.abc import Mapping
from urllib.parse import urlsplit

import httpx

from controller.links.worker import LinkError
from controller.site.sections.services import is_loopback

TIMEOUT_S = 10.0
MAX_BYTES = 2 << 20
_ADVICE = {401: "; check the login", 403: "; check the login", 404: "; check the address"}


def host_of(url: str) -> str:
    return urlsplit(url).hostname or ""


def fetch(
    url: str, headers: Mapping[str, str], tls: ssl.SSLContext, body: str | None = None
) -> bytes:
    """GET, or POST with a `body`. A redirect is not followed, since secrets would go along."""
    host, deadline_s = host_of(url), time.monotonic() + TIMEOUT_S
    slow = LinkError("unreachable", f"{host} did not answer within {TIMEOUT_S:g} s")
    answer = bytearray()
    try:
        with httpx.stream(
            "GET" if body is None else "POST",
            url,
            content=body,
            # A compressed answer could swell far beyond the limit before it is measured.
            headers={**headers, "Accept-Encoding": "identity"},
            verify=tls,
            timeout=TIMEOUT_S,
            trust_env=not is_loopback(host),
        ) as response:
            if not response.is_success:
                raise _refusal(host, response.status_code)
            for chunk in response.iter_raw():
                answer += chunk
                if len(answer) > MAX_BYTES:
                    raise LinkError("nonsense", f"{host} sent more than {MAX_BYTES >> 20} MB")
                if time.monotonic() > deadline_s:
                    raise slow
    except httpx.TimeoutException:
        raise slow from None
    except httpx.ConnectError as error:
        raise LinkError("unreachable", f"cannot connect to {host}: {error}") from None
    except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
        text = f"the request to {host} failed ({type(error).__name__})"
        raise LinkError("unreachable", text) from None
    return bytes(answer)


def _refusal(host: str, status: int) -> LinkError:
    advice = "; set the address that it has moved to" if status < 400 else _ADVICE.get(status, "")
    name = f"{status} {httpx.codes.get_reason_phrase(status)}".strip()
    return LinkError("not_found" if status == 404 else "error", f"{host} answered {name}{advice}")
