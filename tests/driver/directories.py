"""A driver on fusepy that keeps only directories, in memory. usage: directories.py MOUNTPOINT

Its bug: listing any directory but the root raises an exception.
"""

import errno
import os
import stat
import sys

from fusepy import FUSE, FuseOSError, Operations


def dots(path):
    return {"/": [".", ".."]}[path]


class Directories(Operations):
    def __init__(self):
        self.paths = set()

    def names_in(self, path):
        return [os.path.basename(own) for own in self.paths if os.path.dirname(own) == path]

    def getattr(self, path, fh=None):
        if path != "/" and path not in self.paths:
            raise FuseOSError(errno.ENOENT)
        return {"st_mode": stat.S_IFDIR | 0o755, "st_nlink": 2}

    def readdir(self, path, fh):
        return dots(path) + self.names_in(path)

    def mkdir(self, path, mode):
        self.paths.add(path)

    def rmdir(self, path):
        if self.names_in(path):
            raise FuseOSError(errno.ENOTEMPTY)
        self.paths.remove(path)


FUSE(Directories(), sys.argv[1], foreground=True, nothreads=True)
