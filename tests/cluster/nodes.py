"""Ray clusters of several nodes on loopback, and the processes that belong to each node."""

from contextlib import closing, suppress

import psutil

from poplar.cluster.private import PrivateNode
from tests.server.harness import until

# Ray would take 20 s to miss a node. A dead one refuses at once, so the timeout can stay long.
QUICK_HEALTH_CHECKS = {
    "RAY_health_check_initial_delay_ms": "0",
    "RAY_health_check_period_ms": "200",
    "RAY_health_check_failure_threshold": "3",
}


def join(stack, head, cpus=1):
    return stack.enter_context(closing(PrivateNode(cpus, head)))


def family(process):
    """The descendants of a process that we started."""
    return psutil.Process(process.pid).children(recursive=True)


def titled(process, title):
    found = []
    for child in family(process):
        with suppress(psutil.NoSuchProcess):
            if title in " ".join(child.cmdline()):
                found.append(child)
    return found


def workers_of(node):
    return titled(node.process, "ray::Worker")


def ended(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def kill(*processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    until(lambda: all(map(ended, processes)))


def kill_node(node):
    """As a power cut would: no process says goodbye."""
    kill(*family(node.process), psutil.Process(node.process.pid))
