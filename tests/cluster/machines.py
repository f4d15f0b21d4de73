"""Ray clusters of several machines on loopback, and the processes of each."""

from contextlib import closing, suppress

import psutil

from poplar.cluster.private import PrivateMachine
from tests.server.harness import until

# Ray would take 20 s to miss a machine. A dead one refuses at once, so the timeout may be long.
QUICK_HEALTH_CHECKS = {
    "RAY_health_check_initial_delay_ms": "0",
    "RAY_health_check_period_ms": "200",
    "RAY_health_check_failure_threshold": "3",
}


def join(stack, head, cpus=1):
    return stack.enter_context(closing(PrivateMachine(cpus, head)))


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


def workers_of(machine):
    return titled(machine.process, "ray::Worker")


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


def kill_machine(machine):
    """As a power cut would: no process says goodbye."""
    kill(*family(machine.process), psutil.Process(machine.process.pid))
