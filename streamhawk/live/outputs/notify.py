"""``--notify``: post each alarm, and the end of its episode, to a web address."""

import base64
import ssl
import threading
import time
from collections import deque
from pathlib import Path

import httpx

from streamhawk import __version__
from streamhawk.api.alarm import Alarm
from streamhawk.errors import InputError
from streamhawk.live.addresses import is_url, parse_url
from streamhawk.live.backoff import Backoff
from streamhawk.live.incidents import Incidents
from streamhawk.live.service.keys import Key, WatchedKeys
from streamhawk.live.service.output import Output
from streamhawk.live.tls import cause_of

_MOST_WAITING = 10_000
_ANSWER_SECONDS, _CLOSE_SECONDS, _POLL_SECONDS = 10.0, 5.0, 0.05
_LONGEST_RETRY = 600  # seconds that a server may ask us to stay away
# After so many answers of 500, which take about ten minutes, the record itself is taken to be the trouble.
_MOST_ERRORS = 60
_TRY_AGAIN = (httpx.codes.REQUEST_TIMEOUT, httpx.codes.TOO_MANY_REQUESTS)


class Notifier(Output):
    """Posts in order, from a thread of its own, so it never holds up intake. A record is retried until it is taken."""

    def __init__(self, url: str, incidents: Incidents, ca_file: Path | None = None) -> None:
        if not is_url(url) or (address := parse_url(url)).scheme not in ("http", "https"):
            raise InputError("--notify needs an http:// or https:// address")
        self._address, self._incidents = address, incidents
        self._name = f"{address.scheme}://{address.endpoint}"  # the path of a webhook is its secret
        self._headers = {"content-type": "application/json", "user-agent": f"streamhawk/{__version__}"}
        if address.user is not None:
            login = base64.b64encode(f"{address.user}:{address.password or ''}".encode()).decode()
            self._headers["authorization"] = f"Basic {login}"
        self._tls = ssl.create_default_context()
        if ca_file is not None:
            try:
                self._tls.load_verify_locations(ca_file)
            except OSError as error:
                raise InputError(f"cannot use --ca-file {ca_file}: {error.strerror}") from None
        self._waiting: deque[str] = deque()
        self._news, self._closed = threading.Event(), False

    def open(self, keys: WatchedKeys) -> None:
        threading.Thread(target=self._work, name="streamhawk-notify", daemon=True).start()

    def alarm(self, key: Key, record: str, alarm: Alarm) -> None:
        self.end(key, record)

    def end(self, key: Key, record: str) -> None:
        if len(self._waiting) >= _MOST_WAITING:
            self._incidents.add("unnotified", f"dropped a record: {_MOST_WAITING:,} are waiting for {self._name}")
        else:
            self._waiting.append(record)
            self._news.set()

    def close(self) -> None:
        deadline = time.monotonic() + _CLOSE_SECONDS
        while self._waiting and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        self._closed = True
        self._news.set()
        self._incidents.add("unnotified", f"{self._name} did not take the last records", len(self._waiting))

    def _work(self) -> None:
        # A transport follows no redirect and logs no address, as a client would.
        with httpx.HTTPTransport(verify=self._tls, trust_env=False) as transport:
            while self._news.wait() and not self._closed:
                self._news.clear()
                while self._waiting and not self._closed:
                    self._deliver(transport, self._waiting[0])
                    self._waiting.popleft()

    def _deliver(self, transport: httpx.HTTPTransport, record: str) -> None:
        backoff, n_errors = Backoff(), 0
        while True:
            try:
                status, wait = self._post(transport, record)
                cause = f"it answered {status} {httpx.codes.get_reason_phrase(status)}".rstrip()
            except (httpx.HTTPError, httpx.InvalidURL) as error:
                status, wait, cause = 0, 0, cause_of(error)
            n_errors += status == httpx.codes.INTERNAL_SERVER_ERROR
            if status and ((status < 500 and status not in _TRY_AGAIN) or n_errors >= _MOST_ERRORS):
                self._incidents.set_problem("notify", None)
                if not httpx.codes.is_success(status):
                    self._incidents.add("unnotified", f"{self._name} refused a record: {cause}")
                return
            self._incidents.set_problem("notify", problem := f"cannot notify {self._name}: {cause}")
            self._incidents.add("disconnected", f"{problem}: trying again")
            if not backoff.wait(lambda: self._closed, wait):
                return

    def _post(self, transport: httpx.HTTPTransport, record: str) -> tuple[int, int]:
        """Return the status, and the seconds for which the server has asked us to wait. Its body is not read."""
        timeout = {"timeout": httpx.Timeout(_ANSWER_SECONDS).as_dict()}
        request = httpx.Request("POST", self._address.url, headers=self._headers, content=record, extensions=timeout)
        response = transport.handle_request(request)
        response.close()
        wait = response.headers.get("retry-after", "")
        return response.status_code, min(int(wait[:9]), _LONGEST_RETRY) if wait.isdecimal() else 0
