"""Making the names in a directory outlive a loss of power."""

import errno
import os

_CANNOT_SYNC_DIRECTORIES = (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS)


def sync_directory(path: str | os.PathLike[str]) -> None:
    """This blocks. Raises OSError, unless the file system has no way to sync a directory."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC_DIRECTORIES:
            raise
    finally:
        os.close(descriptor)
