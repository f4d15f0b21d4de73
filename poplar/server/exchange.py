"""Reads requests within limits, and writes answers and refusals."""

import asyncio
import hashlib
import hmac
import logging
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from aiohttp import web
from aiohttp.http import HttpProcessingError

from poplar.errors import AbortError, DecodeError, PoplarError, ProtocolError, ResourceError
from poplar.task import dap
from poplar.task.dap import Problem
from poplar.task.links import CHECKSUM_HEADER, checksum
from poplar.task.task import AggregatorConfig

MAX_REPORTS_BODY = dap.MAX_BODY  # an upload, or shares on their way to the helper
IDLE = 10.0  # seconds for a handshake, for a request's headers, and between parts of its body
MIN_RATE = 4096  # bytes a second, which a body may not fall IDLE seconds behind
HEARTBEAT = 5.0
# Bytes that are written or buffered at a time. A piece stays in the cache on its way through TLS,
# and the peer decrypts one while we encrypt the next.
PIECE = 1 << 18

BINARY_TYPE = "application/octet-stream"
# How the parts of the helper's answers begin. A checked answer starts with its CRC-32.
WORKING, ANSWER, REFUSAL, CHECKED_ANSWER = b"\0", b"\1", b"\2", b"\3"

ABORTED = "urn:poplar:error:aborted"
NO_ROOM = "urn:poplar:error:no-room"
BATCH_MISMATCH = dap.ERROR_URN + "batchMismatch"
BATCH_OVERLAP = dap.ERROR_URN + "batchOverlap"
INVALID_BATCH_SIZE = dap.ERROR_URN + "invalidBatchSize"
INVALID_MESSAGE = dap.ERROR_URN + "invalidMessage"
STEP_MISMATCH = dap.ERROR_URN + "stepMismatch"
UNRECOGNIZED_TASK = dap.ERROR_URN + "unrecognizedTask"

OPENED_BY_BOTH = "could be opened by both aggregators"

log = logging.getLogger("poplar")
# The ID of the task on whose behalf the code runs, for the log.
current_task: ContextVar[str | None] = ContextVar("current_task", default=None)


def too_few(reports: int, which: str, cause: str) -> Problem:
    """The refusal of a batch for its size, which spends no report."""
    return Problem(400, f"too few reports: {reports:,} {which}, and {cause}", INVALID_BATCH_SIZE)


def problem_of(error: Exception) -> Problem:
    """The refusal for an error. Only our own errors' messages are known to hold no secret."""
    if isinstance(error, Problem):
        return error
    if isinstance(error, AbortError):
        return Problem(410, str(error), ABORTED)
    if isinstance(error, DecodeError):
        return Problem(400, str(error), INVALID_MESSAGE)
    if isinstance(error, ProtocolError):
        return Problem(409, str(error), STEP_MISMATCH)
    if isinstance(error, PoplarError):
        log.error("%s", error)
        if isinstance(error, ResourceError):
            return Problem(507, str(error), NO_ROOM)
        return Problem(500, str(error))
    log.error("a request failed", exc_info=error)
    return Problem(500, "internal error")


def refusal(problem: Problem, task_id: bytes | None) -> web.Response:
    response = web.Response(
        status=problem.status, body=problem.encode(task_id), content_type=dap.PROBLEM_TYPE
    )
    if problem.status == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    elif problem.status in (503, 507):
        response.headers["Retry-After"] = "1"
    return response


class Tokens:
    """Tells which role's bearer token a request has. A role without a token is open to all."""

    def __init__(self, config: AggregatorConfig) -> None:
        tokens = [("helper", config.helper_token), ("collector", config.collector_token)]
        tokens += [("upload", token) for token in config.upload_tokens]
        self._digests = [(role, _digest(token)) for role, token in tokens if token]

    def require(self, request: web.Request, role: str) -> None:
        if all(name != role for name, _ in self._digests):
            return
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        given = _digest(token.strip() if scheme.lower() == "bearer" else "")
        roles = [name for name, known in self._digests if hmac.compare_digest(given, known)]
        if not roles:
            fault = "the one given is wrong" if token.strip() else "none was given"
            raise Problem(401, f"this needs the {role} token, and {fault}")
        if role not in roles:
            raise Problem(403, f"this needs the {role} token, not the {roles[0]} token")


def _digest(token: str) -> bytes:
    # Digests have one length, so comparing them does not show the token's.
    return hashlib.sha256(token.encode(errors="replace")).digest()


async def read_body(
    request: web.Request, limit: int, charge: Callable[[int], None] | None = None
) -> bytes:
    """The body, unless it is too large or too slow. `charge` hears the size so far."""
    too_large = Problem(413, f"the body is over the limit of {limit:,} bytes")
    if (request.content_length or 0) > limit:
        raise too_large
    if request.headers.get("Content-Encoding", "identity").lower() != "identity":
        raise Problem(415, "the body must not be compressed")
    clock = asyncio.get_running_loop().time
    deadline, size, parts = clock() + IDLE, 0, []
    try:
        async with asyncio.timeout_at(deadline) as timeout:
            async for part in request.content.iter_any():
                size += len(part)
                if size > limit:
                    raise too_large
                if charge:
                    charge(size)
                parts.append(part)
                # A quick start earns no more time than IDLE, or it could hold its memory for hours.
                deadline = min(deadline + len(part) / MIN_RATE, clock() + IDLE)
                timeout.reschedule(deadline)
    except TimeoutError:
        raise Problem(408, "the body came too slowly") from None
    except (OSError, HttpProcessingError, web.RequestPayloadError):
        raise Problem(400, "the body is cut short or malformed", INVALID_MESSAGE) from None
    body = b"".join(parts)
    if (expected := request.headers.get(CHECKSUM_HEADER)) and expected != checksum(body):
        raise Problem(503, "the body was damaged on its way")
    return body


def pieces(data: bytes) -> Iterator[memoryview]:
    """A large message in parts, so that neither TLS nor the socket's buffer holds a full copy."""
    return (memoryview(data)[at : at + PIECE] for at in range(0, len(data), PIECE))


def _answer_head(request: web.Request, data: bytes) -> bytes:
    """A leader that sends a checksum can check one. It cannot be a header: those go out first."""
    checked = CHECKSUM_HEADER in request.headers
    return CHECKED_ANSWER + bytes.fromhex(checksum(data)) if checked else ANSWER


def answer_now(request: web.Request, data: bytes) -> web.Response:
    return web.Response(body=_answer_head(request, data) + data, content_type=BINARY_TYPE)


async def answer(request: web.Request, work: "asyncio.Future[bytes]") -> web.StreamResponse:
    """Stream the result of work that may take hours, with signs of life until it is there."""
    work.add_done_callback(lambda _: work.cancelled() or work.exception())  # if the peer has left
    await asyncio.wait([work], timeout=HEARTBEAT)
    if work.done() and len(work.result()) <= PIECE:
        return answer_now(request, work.result())
    # The second header asks nginx not to hold the signs of life back.
    response = web.StreamResponse(headers={"Content-Type": BINARY_TYPE, "X-Accel-Buffering": "no"})
    try:
        await response.prepare(request)
        while not work.done():
            await response.write(WORKING)
            await asyncio.wait([work], timeout=HEARTBEAT)
        try:
            data = work.result()
            head = _answer_head(request, data)
        except Exception as error:
            head, data = REFUSAL, problem_of(error).encode()
        await response.write(head)
        for piece in pieces(data):
            await response.write(piece)
    except OSError:
        log.info("the leader left before its answer was sent")
    return response
