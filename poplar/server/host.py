"""The tasks that one server runs: starting, changing and stopping them, and their keys."""

import asyncio
import shutil
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, suppress
from dataclasses import asdict
from typing import TypeAlias

from poplar.errors import InputError, PoplarError, ResourceError
from poplar.server.exchange import current_task, log
from poplar.server.helper import HelperServer
from poplar.server.leader import LeaderServer
from poplar.server.link import Link
from poplar.server.metrics import Reading
from poplar.server.service import Loop, Shared
from poplar.server.waiting import Retries
from poplar.store.data import DataFolder
from poplar.store.owner import ROLES
from poplar.store.store import Store
from poplar.task.task import AggregatorConfig
from poplar.task.windows import DAY

TaskServer: TypeAlias = LeaderServer | HelperServer

_AGEING = 600.0  # the most seconds of the keys' age that a crash loses
_GRACE = 2.0  # seconds for a task's uploads to be answered when it stops
_LOOP_RETRY = 60.0
# Threads for calls that block, each started only when all others are busy. With asyncio's own few,
# some tasks that wait for a name server or a lock would hold up the commits of all.
_BLOCKED = 4096


class Served:
    """One task, from the opening of its store until `close`."""

    def __init__(self, config: AggregatorConfig, store: Store, shared: Shared) -> None:
        self.requests: list[asyncio.Task[object]] = []  # under way
        self._name = config.task.name
        self._resources = stack = AsyncExitStack()
        # Both wait, for the disk and for the role's thread, and other tasks must go on meanwhile.
        stack.push_async_callback(asyncio.to_thread, store.close)
        self.server: TaskServer
        if config.agg_id:
            self.server = HelperServer(config, store, shared)
        else:
            link = Link(config)
            stack.push_async_callback(link.close)
            self.server = LeaderServer(config, store, shared, link)
        service = self.server.service
        stack.push_async_callback(asyncio.to_thread, service.close)
        self._commits = asyncio.create_task(self._keep_running(service.intake.run))
        loops = service.erase_leftovers, *self.server.loops
        self._loops = [asyncio.create_task(self._keep_running(loop)) for loop in loops]

    async def _keep_running(self, loop: Loop) -> None:
        """A slip in one task's loop must end neither that task nor the server."""
        current_task.set(self._name)
        retries = Retries("a loop")
        while True:
            try:
                await loop()
            except Exception as error:
                await retries.pause(error, _LOOP_RETRY)

    async def halt(self) -> None:
        """Stop all work but the commits, so that uploads which have arrived are still answered."""
        self.server.service.stopping = True
        for loop in self._loops:
            loop.cancel()
        self.server.service.cancel()
        await asyncio.wait(self._loops)

    async def close(self) -> None:
        await self.halt()
        with suppress(TimeoutError):
            async with asyncio.timeout(_GRACE):
                while self.requests:
                    await asyncio.sleep(0.05)
        self._commits.cancel()
        for request in self.requests:  # An upload would wait for ever, and hold the tasks' room.
            request.cancel()
        await self._resources.aclose()


class Host:
    """A key is published for `key_lifetime` seconds."""

    def __init__(self, data: DataFolder, shared: Shared, key_lifetime: float) -> None:
        self.shared = shared
        self.configs: dict[str, AggregatorConfig] = {}
        self.served: dict[str, Served] = {}
        # The tasks whose stores could not be opened, and why.
        self.failed: dict[str, PoplarError] = {}
        # DAP wants a key to open reports for twice as long as clients may cache it.
        self.key_cache_seconds = int(min(DAY, key_lifetime))
        self._data, self._key_lifetime = data, key_lifetime
        loop = asyncio.get_running_loop()
        loop.set_default_executor(ThreadPoolExecutor(_BLOCKED, "poplar-wait"))
        self._aged = loop.time()
        self._changing = asyncio.Lock()

    async def apply(self, configs: Sequence[AggregatorConfig]) -> None:
        """Serve just these tasks. One that is served already goes on, with its new settings."""
        wanted = {config.task.name: config for config in configs}
        for name, config in wanted.items():
            if name in self.served and config.agg_id != self.configs[name].agg_id:
                raise InputError(f"this server is not the {ROLES[config.agg_id]} of task {name}")
        async with self._changing:
            self.configs, self.failed = wanted, {}
            for name in self.served.keys() - wanted.keys():
                await self.served.pop(name).close()
                log.info("task %s is no longer served", name)
            for name, config in wanted.items():
                if name in self.served:
                    self.served[name].server.configure(config)
                else:
                    await self._start(config)

    async def retry_failed(self) -> None:
        """For ever: start the tasks that a full or failing disk has kept from starting."""
        while True:
            await asyncio.sleep(_LOOP_RETRY)
            async with self._changing:
                for name, error in list(self.failed.items()):
                    if isinstance(error, ResourceError):
                        await self._start(self.configs[name])

    async def _start(self, config: AggregatorConfig) -> None:
        name = config.task.name
        try:
            store = await asyncio.to_thread(self._data.open, config.task, config.agg_id)
        except PoplarError as error:
            self.failed[name] = error
            return
        except Exception:
            log.exception("opening the store of task %s failed", name)
            self.failed[name] = PoplarError("internal error")
            return
        self.failed.pop(name, None)
        self.served[name] = Served(config, store, self.shared)
        log.info(
            "%s of task %s, with %d pending reports", ROLES[config.agg_id], name, store.pending
        )

    async def age_keys(self) -> None:
        """Count the time since the last call, and make and erase keys as it requires."""
        windows = (config.task.windows for config in self.configs.values())
        # A client may keep a report for as long as its window takes it.
        longest = max((each.every + each.grace for each in windows if each), default=0)
        now = asyncio.get_running_loop().time()
        seconds, overlap = now - self._aged, 2 * self._key_lifetime + longest
        if await asyncio.to_thread(self.shared.keys.advance, seconds, self._key_lifetime, overlap):
            log.info("publishing a new HPKE key, with ID %d", self.shared.keys.pairs[0].config.id)
        self._aged = now

    async def rotate_keys(self) -> None:
        retries = Retries("rotating the keys")
        while True:
            await asyncio.sleep(min(_AGEING, self._key_lifetime / 4))
            try:
                await self.age_keys()
                retries.succeeded()
            except Exception as error:
                retries.show(error)

    def readings(self) -> Iterator[Reading]:
        yield Reading("disk_free_bytes", shutil.disk_usage(self._data.folder).free)
        for name in self.configs:
            task = {"task": name}
            yield Reading("task_up", name in self.served, task)
            if served := self.served.get(name):
                yield from (Reading(*gauge, task) for gauge in served.server.gauges().items())
                fates = asdict(served.server.service.store.account)
                yield Reading("acknowledged_reports", fates.pop("acknowledged"), task)
                for fate, reports in fates.items():
                    yield Reading("accounted_reports", reports, task | {"fate": fate})

    async def halt(self) -> None:
        await asyncio.gather(*(served.halt() for served in self.served.values()))

    async def close(self) -> None:
        await asyncio.gather(*(served.close() for served in self.served.values()))
        if self.shared.keys.pairs:
            with suppress(PoplarError):
                await self.age_keys()
