"""Shows the simulated disks what SQLite writes and syncs, by wrapping its own file methods.

The structures are those of https://sqlite.org/c3ref/vfs.html and /c3ref/io_methods.html.
"""

import _sqlite3
import ctypes
import os
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_int, c_int64, c_void_p
from dataclasses import dataclass
from pathlib import Path

from tests.simulation.world import running

_IO_ERROR, _FULL = 10, 13
_UNCHANGED = 1 << 62

_Open = CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p, c_int, c_void_p)
_Write = CFUNCTYPE(c_int, c_void_p, c_void_p, c_int, c_int64)
_Truncate = CFUNCTYPE(c_int, c_void_p, c_int64)
_Sync = CFUNCTYPE(c_int, c_void_p, c_int)
_OpenFolder = CFUNCTYPE(c_int, c_char_p, c_void_p)


class _Vfs(ctypes.Structure):
    _fields_ = (
        ("numbers", c_int * 3),
        ("before", c_void_p * 3),
        ("open", c_void_p),
        ("between", c_void_p * 12),
        ("set_system_call", CFUNCTYPE(c_int, c_void_p, c_char_p, _OpenFolder)),
        ("get_system_call", CFUNCTYPE(c_void_p, c_void_p, c_char_p)),
    )


class _Methods(ctypes.Structure):
    _fields_ = (
        ("version", c_int),
        ("before", c_void_p * 2),
        ("write", _Write),
        ("truncate", _Truncate),
        ("sync", _Sync),
        ("after", c_void_p * 13),
    )


@dataclass
class _File:
    path: Path
    real: _Methods
    changed: int = 0  # the first byte that may differ from what was last synced


_files = {}  # by address
_wrapped = {}  # our copy of each table of methods, by the address of SQLite's
_kept = []  # callbacks that SQLite points to


def _callback(kind):
    """An exception cannot pass through SQLite, so it ends the run by another way."""

    def wrap(function):
        def guarded(*arguments):
            try:
                return function(*arguments)
            except BaseException as error:
                running().world.fail(error)
                return _IO_ERROR

        _kept.append(kind(guarded))
        return _kept[-1]

    return wrap


def _live():
    process = running()
    return process.host if process and process.alive else None


@_callback(_Write)
def _write(address, data, length, offset):
    file, granted = _files[address], length
    if host := _live():
        host.hazard("page")
        if host.disk.room is not None:
            granted = host.disk.grant(file.path.stat().st_size, offset, length)
    file.changed = min(file.changed, offset)
    code = file.real.write(address, data, granted, offset) if granted else 0
    if granted < length:
        running().met_full_disk = True
        host.world.reach("no room for SQLite's write")
        return _FULL
    return code


@_callback(_Truncate)
def _truncate(address, size):
    file = _files[address]
    file.changed = min(file.changed, size)
    return file.real.truncate(address, size)


@_callback(_Sync)
def _sync(address, flags):
    file = _files[address]
    if host := _live():
        host.hazard("before a sync")
    if host := _live():
        host.disk.synced(file.path, file.changed)
        file.changed = _UNCHANGED
    code = file.real.sync(address, flags)
    if host := _live():
        host.hazard("after a sync")
    return code


def install():
    find = ctypes.CDLL(getattr(_sqlite3, "__file__", None)).sqlite3_vfs_find
    find.restype, find.argtypes = POINTER(_Vfs), [c_char_p]
    pointer = find(None)
    vfs = pointer.contents
    real_open = _Open(vfs.open)
    real_open_folder = _OpenFolder(vfs.get_system_call(pointer, b"openDirectory"))

    @_callback(_Open)
    def open_file(own, name, address, flags, granted):
        code = real_open(own, name, address, flags, granted)
        if not code and name and running():
            table = c_void_p.from_address(address)  # A file begins with a pointer to its methods.
            real = _Methods.from_address(table.value)
            if table.value not in _wrapped:
                ours = _wrapped[table.value] = _Methods.from_buffer_copy(real)
                ours.write, ours.truncate, ours.sync = _write, _truncate, _sync
            _files[address] = _File(Path(os.fsdecode(ctypes.string_at(name))), real)
            table.value = ctypes.addressof(_wrapped[table.value])
        return code

    # SQLite opens a file's folder only to sync it.
    @_callback(_OpenFolder)
    def open_folder(name, descriptor):
        if host := _live():
            host.disk.synced(Path(os.fsdecode(name)).parent)
        return real_open_folder(name, descriptor)

    vfs.open = ctypes.cast(open_file, c_void_p)
    vfs.set_system_call(pointer, b"openDirectory", open_folder)
