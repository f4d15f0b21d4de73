"""Tests a deployment from outside, with whatever one party's file holds.

Every request is one that release 0.1 answers too, and none changes anything at a server.
"""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from poplar.client.endpoint import Endpoint, NoTlsError, UntrustedError
from poplar.client.fetcher import Fetcher
from poplar.errors import PoplarError
from poplar.task import dap, hpke, links
from poplar.task.dap import Problem
from poplar.task.task import AggregatorConfig, CollectorConfig, Task

_NAMES = ("leader", "helper")
# For each server, a request that needs a token. No batch has the number 0.
_GUARDED = (("GET", "collections/0"), ("POST", "v1/batches/0/steps"))
_LIMIT = 2 + 0xFFFF
_RETIRED = "the task is retired"
# The seconds by which a clock may be off. A short grace allows less, down to the second figure.
_MOST_SKEW, _LEAST_SKEW = 60, 2


class Finding(NamedTuple):
    """What one test found. It failed if there is a `remedy`."""

    subject: str
    text: str
    remedy: str | None = None


@dataclass(frozen=True, repr=False)
class _Tokens:
    """The tokens that a party holds. `uploads` has None for a client that would send none."""

    helper: str | None = None
    collector: str | None = None
    uploads: Sequence[str | None] = ()


def check(
    party: Task | CollectorConfig | AggregatorConfig, upload_token: str | None, timeout: float
) -> Iterator[Finding]:
    """The findings, as they are made. What follows from a failure is not tested."""
    given = [upload_token] if upload_token else []
    if isinstance(party, Task):
        task, held = party, _Tokens(uploads=[upload_token])
    elif isinstance(party, CollectorConfig):
        task, held = party.task, _Tokens(None, party.token, given)
    else:
        uploads = [] if party.retired else [*party.upload_tokens, *given]
        task, held = party.task, _Tokens(party.helper_token, party.collector_token, uploads)
    leader, helper = (_Server(task, agg_id, timeout) for agg_id in (0, 1))

    collector_works = False
    if (yield from leader.serves()):
        if held.collector:
            yield (found := leader.takes(held.collector, "collector"))
            collector_works = not found.remedy
        for number, token in enumerate(held.uploads, 1):
            yield leader.takes_uploads(token, f" {number}" if len(held.uploads) > 1 else "")
    helper_serves = yield from helper.serves()
    if helper_serves and held.helper:
        yield helper.takes(held.helper, "helper")
    if held.collector and collector_works and helper_serves:
        yield _link(Fetcher(CollectorConfig(task, held.collector), timeout))


class _Server:
    def __init__(self, task: Task, agg_id: int, timeout: float) -> None:
        self._task, self._agg_id, self._timeout = task, agg_id, timeout
        self._name, self._url = _NAMES[agg_id], task.url(agg_id)
        self._address = links.address(self._url)

    def serves(self) -> Generator[Finding, None, bool]:
        """All that takes no token. Returns whether the server is there, and holds the task."""
        endpoint = self._endpoint(None)
        reach, tls = f"{self._name} address", f"{self._name} TLS"
        try:
            hpke.choose(
                endpoint.request(
                    "GET",
                    "hpke_config",
                    patience=self._timeout,
                    limit=_LIMIT,
                    parse=dap.decode_configs,
                )
            )
        except UntrustedError as error:
            yield Finding(tls, str(error), self._certificate_remedy())
            return False
        except NoTlsError as error:
            remedy = "start it with --tls-cert and --tls-key, or put a proxy with TLS in front"
            yield Finding(tls, str(error), remedy)
            return False
        except PoplarError as error:
            yield Finding(reach, str(error), self._address_remedy())
            return False
        yield Finding(reach, f"{self._url} answers with its key")
        if not self._address.secure:
            yield Finding(tls, "none: the task's URL is plain HTTP")
        elif setting := self._ca_setting():
            yield Finding(tls, f"the file's `{setting}` vouches for its certificate")
        else:
            yield Finding(tls, "the system's roots vouch for its certificate")
        yield self._clock(endpoint.clock_offset)
        yield (found := self._holds_task())
        return not found.remedy

    def _ca_setting(self) -> str | None:
        own = self._task.helper_ca if self._agg_id else self._task.leader_ca
        return f"{self._name}_ca" if own else "ca" if self._task.ca else None

    def _certificate_remedy(self) -> str:
        setting = self._ca_setting()
        issuer = f"the CA in `{setting}`" if setting else "a CA that this system trusts"
        return (
            f"give it a current certificate for {self._address.host} from {issuer}, with its "
            f"chain, and send SIGHUP; or, if its operator confirms another CA, put that in "
            f"`{setting or f'{self._name}_ca'}` in every party's file"
        )

    def _address_remedy(self) -> str:
        return (
            f"start `poplar serve {self._name}.toml` so that {self._address.host} port "
            f"{self._address.port} leads to it: see to DNS, --listen and the firewall, and have "
            "any proxy pass the path on unchanged"
        )

    def _clock(self, offset: float | None) -> Finding:
        subject, windows = f"{self._name} clock", self._task.windows
        if offset is None:
            return Finding(subject, "its answers have no date", "have its proxy pass `Date` on")
        allowed = min(_MOST_SKEW, max(windows.grace // 2, _LEAST_SKEW)) if windows else _MOST_SKEW
        if abs(offset) <= allowed:
            return Finding(subject, f"within {allowed} s of this machine's")
        return Finding(
            subject,
            f"{abs(offset):,.0f} s {'ahead of' if offset > 0 else 'behind'} this machine's",
            "turn NTP on where the clock is wrong, as with `timedatectl set-ntp true`",
        )

    def _holds_task(self) -> Finding:
        """Only a server with this task, in this role, gets as far as asking for its token."""
        subject, error = f"{self._name} task", self._ask(*_GUARDED[self._agg_id], None)
        if _wants_token(error):
            return Finding(subject, f"it holds {self._task.name}")
        if not isinstance(error, Problem):
            remedy = "see its log: mend what that names, and send SIGHUP"
        elif error.type == dap.ERROR_URN + "unrecognizedTask":
            remedy = (
                f"add this task's {self._name}.toml to the files that it serves, and send SIGHUP; "
                f"`poplar task show` must give the ID {self._task.name} for it"
            )
        else:
            remedy = (
                f"it must serve {self._name}.toml, and not the other side's file; and any proxy "
                f"must pass {self._address.path}/tasks/ on, without a login of its own"
            )
        return Finding(subject, str(error or "it asks for no token, so it is not Poplar"), remedy)

    def takes(self, token: str, role: str) -> Finding:
        subject, error = f"{role} token", self._ask(*_GUARDED[self._agg_id], token)
        if isinstance(error, Problem) and error.status == 404:
            return Finding(subject, f"the {self._name} takes it")
        files = "helper.toml" if self._agg_id else "collector.toml"
        remedy = f"give `{role}_token` one value in leader.toml and {files}, and send SIGHUP"
        return Finding(subject, str(error), remedy if _wants_token(error) else "see its log")

    def takes_uploads(self, token: str | None, number: str) -> Finding:
        subject = f"upload token{number}"
        if (error := self._ask("POST", "reports", token)) is None:
            return Finding(subject, "the leader takes it" if token else "the leader needs none")
        if _RETIRED in str(error):
            return Finding(f"uploads{number}", str(error), _revival("leader"))
        if not _wants_token(error):
            remedy = "see its log, and have any proxy pass POST requests on"
        elif token is None:
            remedy = "give --token-file the task's file upload-token"
        else:
            remedy = "use a token of `upload_token` in leader.toml, or add this and send SIGHUP"
        return Finding(subject, str(error), remedy)

    def _endpoint(self, token: str | None) -> Endpoint:
        return Endpoint(self._name, self._url, self._task.ca_for(self._agg_id), token)

    def _ask(self, method: str, path: str, token: str | None) -> PoplarError | None:
        """How a request under the task fails. A POST is an upload of no reports."""
        content = (b"", dap.UPLOAD_TYPE) if method == "POST" else (None, None)
        try:
            self._endpoint(token).request(
                method,
                f"tasks/{self._task.name}/{path}",
                *content,
                patience=self._timeout,
                limit=_LIMIT,
            )
        except PoplarError as error:
            return error
        return None


def _wants_token(error: PoplarError | None) -> bool:
    """Whether Poplar refused the token. A proxy's own login has no such detail."""
    return isinstance(error, Problem) and error.status in (401, 403) and "this needs" in str(error)


def _revival(name: str) -> str:
    return f"unless that is meant, take `retired` out of {name}.toml, and send SIGHUP"


def _link(fetcher: Fetcher) -> Finding:
    """The running leader's own test, which uses its network, its CA and its token."""
    try:
        status = fetcher.status()
    except PoplarError as error:
        return Finding("link", str(error), "see the leader's log")
    if status.helper_error is None:
        retired = "; the task is retired, and takes no reports" if status.retired else ""
        return Finding("link", f"the leader reaches the helper{retired}")
    if status.cure:
        remedy = "`poplar status collector.toml` has the commands that lead on"
    elif _RETIRED in status.helper_error:
        remedy = _revival("helper")
    elif "data folder" in status.helper_error:
        server = "leader" if "a leader has run" in status.helper_error else "helper"
        remedy = (
            f"start the {server} on the data folder that it had; if that is lost, make a new task"
        )
    else:
        remedy = (
            "run `poplar check leader.toml` on the leader's host, mend what it finds, and send "
            "the leader SIGHUP"
        )
    return Finding("link", f"the leader says: {status.helper_error}", remedy)
