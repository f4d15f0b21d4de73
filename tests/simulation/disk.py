"""A real folder, and what a power cut would leave of it.

The model knows nothing of the product. A file's contents, or a folder's names, become durable only
when a real sync of that file or folder is seen, which is all that POSIX promises.
"""

import io
import os
import shutil
import stat

TOTAL = 1 << 40
_SECTOR = 4096  # A power cut keeps or loses each unsynced sector whole.


class _Node:
    """A file or a folder. `durable` is its bytes, or its nodes by name, as last synced."""

    def __init__(self, is_folder):
        self.durable = {} if is_folder else bytearray()
        self.descriptor = None


class Disk:
    """`room` is by how many bytes files can still grow, or None for any number.

    A `crowded` disk still takes writes, but says that it has little room, as one does when only the
    space that is kept for collecting is left.
    """

    def __init__(self, root):
        self.root = root
        self.room = None
        self.crowded = False
        self._nodes = {}
        root.mkdir()
        self._top = self._node(root)

    def free(self):
        return self.room if self.room is not None else 1 << 20 if self.crowded else TOTAL // 2

    def grant(self, size, offset, length):
        """How many bytes of a write there is room for, in a file of this size."""
        growth = max(offset + length - size, 0)
        if self.room is None:
            return length
        granted = min(growth, self.room)
        self.room -= granted
        return max(length - (growth - granted), 0)

    def synced(self, target, start=0):
        """Hear of a sync, by path or descriptor. A file's bytes before `start` have not changed."""
        node = self._node(target)
        if isinstance(node.durable, dict):
            folder = node.descriptor
            node.durable = {e.name: self._node(e.name, folder) for e in os.scandir(folder)}
        else:
            size = os.fstat(node.descriptor).st_size
            start = min(start, len(node.durable), size)
            node.durable[start:] = os.pread(node.descriptor, size - start, start)

    def image(self):
        """What running programs see: a node, and its bytes or its images by name."""
        return self._image(self.root)

    def after_power_cut(self, survives):
        """The image that is left if each unsynced change is kept when `survives()` says so."""
        return _cut(self._top, self.image()[1], survives)

    def restore(self, image):
        self.close()
        self._write(self.root, image)

    def files(self):
        """The contents of every file, by its path within the disk."""
        start = len(str(self.root)) + 1
        return {entry.path[start:]: _read(entry) for entry in _files_under(self.root)}

    def size(self):
        return sum(entry.stat().st_size for entry in _files_under(self.root))

    def close(self):
        while self._nodes:
            os.close(self._nodes.popitem()[1].descriptor)
        shutil.rmtree(self.root)

    def _node(self, target, folder=None, node=None):
        """The node of a descriptor or a path, which may be within the descriptor `folder`."""
        status = os.stat(target, dir_fd=folder)
        if status.st_ino not in self._nodes:
            if isinstance(target, int):  # It may be open for writing alone.
                target = self._path_of(status.st_ino)
            node = self._nodes[status.st_ino] = node or _Node(stat.S_ISDIR(status.st_mode))
            # While this is open, no other file can be given the inode's number.
            node.descriptor = os.open(target, os.O_RDONLY, dir_fd=folder)
        return self._nodes[status.st_ino]

    def _path_of(self, inode):
        everything = (self.root, *_entries_under(self.root))
        return next(path for path in everything if path.stat().st_ino == inode)

    def _image(self, path):
        node = self._node(path)
        if isinstance(node.durable, dict):
            return node, {child.name: self._image(child) for child in _entries(path)}
        return node, _read(path)

    def _write(self, path, image):
        node, contents = image
        if isinstance(contents, dict):
            path.mkdir(mode=0o700)
            for name, child in contents.items():
                self._write(path / name, child)
        else:
            path.write_bytes(contents)
        self._node(path, node=node)


# These walk with os.scandir, as pathlib would take a twentieth of a run.


def _entries(folder):
    return sorted(os.scandir(folder), key=lambda entry: entry.name)


def _entries_under(folder):
    for entry in _entries(folder):
        yield entry
        if entry.is_dir():
            yield from _entries_under(entry)


def _files_under(folder):
    return (entry for entry in _entries_under(folder) if entry.is_file())


def _read(path):
    with io.FileIO(path) as file:
        return file.readall()


def _cut(node, seen, survives):
    """What is left of a node that was `seen` so, or None if it had been deleted."""
    if isinstance(node.durable, bytearray):
        old = bytes(node.durable)
        node.durable = bytearray(old if seen in (None, old) else _mix(old, seen, survives))
        return node, bytes(node.durable)
    left = {}
    for name in sorted(node.durable.keys() | (seen or {}).keys()):
        old = node.durable.get(name)
        new, contents = (old, None) if seen is None else seen.get(name, (None, None))
        if old is not new and not survives():
            new, contents = old, None
        if new:
            left[name] = _cut(new, contents, survives)
    node.durable = {name: child for name, (child, _) in left.items()}
    return node, left


def _mix(old, new, survives):
    size = len(new) if survives() else len(old)
    mixed = bytearray(old.ljust(size, b"\0"))
    for at in range(0, len(new), _SECTOR):
        sector = new[at : at + _SECTOR]
        if sector != old[at : at + _SECTOR] and survives():
            mixed[at : at + len(sector)] = sector
    return mixed[:size]
