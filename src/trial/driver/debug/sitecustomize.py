"""Logs the callbacks of a FUSE driver. Python loads this file at its start, by way of PYTHONPATH.

Each class that derives from the base class of fusepy, python-fuse, llfuse or pyfuse3 gets its
callbacks wrapped. python.rs reads the log.
"""

from __future__ import annotations

import builtins
import contextlib
import contextvars
import errno
import faulthandler
import functools
import inspect
import os
import reprlib
import signal
import traceback
from collections.abc import Callable, Iterator
from typing import Any

BASES = {"Operations", "Fuse"}
CALLBACKS = {
    *("lookup", "getattr", "setattr", "access", "opendir", "readdir", "readlink"),
    *("create", "mknod", "mkdir", "symlink", "link", "unlink", "rmdir", "rename"),
    *("open", "read", "write", "truncate", "flush", "release", "fsync"),
    *("chmod", "chown", "utimens", "statfs"),
}

log = os.open(os.environ["TRYDRIVER_CALLBACKS"], os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
# A callback that another one calls is the driver's own business.
is_nested = contextvars.ContextVar("is_nested", default=False)


def say(line: str) -> None:
    os.write(log, line.replace("\n", " ").encode(errors="replace") + b"\n")


def show(value: object) -> str:
    if isinstance(value, tuple):
        return "(" + ", ".join(map(show, value)) + ")"
    if value is None or isinstance(value, (int, str, bytes, list)):
        return reprlib.repr(value)
    return f"<{type(value).__name__}>"


def describe(error: BaseException) -> str:
    number = getattr(error, "errno", None)
    if "fuse" in type(error).__name__.lower() and isinstance(number, int):
        return "refused with " + errno.errorcode.get(number, str(number))
    return f"raised {type(error).__name__}: {str(error)[:200]}"


@contextlib.contextmanager
def logged(name: str, arguments: tuple[object, ...]) -> Iterator[list[object]]:
    """The caller puts the callback's result into the list."""
    result: list[object] = []
    if is_nested.get():
        yield result
        return
    say(f"call {name}{show(arguments[1:])}")
    is_nested.set(True)
    try:
        yield result
    except Exception as error:
        say(f"end {describe(error)}")
        for frame in reversed(traceback.extract_tb(error.__traceback__)):
            say(f'  File "{frame.filename}", line {frame.lineno} in {frame.name}')
        raise
    finally:
        is_nested.set(False)
        if result:
            say(f"end returned {show(result[0])}")


def wrap(name: str, callback: Callable[..., Any]) -> Callable[..., Any]:
    def plain(*arguments: object, **named: object) -> object:
        with logged(name, arguments) as result:
            result.append(callback(*arguments, **named))
        return result[0]

    def generator(*arguments: object, **named: object) -> Iterator[object]:
        with logged(name, arguments) as result:
            items = list(callback(*arguments, **named))
            result.append(items)
        yield from items

    async def coroutine(*arguments: object, **named: object) -> object:
        with logged(name, arguments) as result:
            result.append(await callback(*arguments, **named))
        return result[0]

    if inspect.iscoroutinefunction(callback):
        return functools.wraps(callback)(coroutine)
    if inspect.isgeneratorfunction(callback):
        return functools.wraps(callback)(generator)
    return functools.wraps(callback)(plain)


def build_class(*arguments: Any, **named: Any) -> Any:
    built = plain_build_class(*arguments, **named)
    if any(base.__name__ in BASES for base in getattr(built, "__mro__", ())[1:]):
        for name, member in list(vars(built).items()):
            if name in CALLBACKS and inspect.isfunction(member):
                setattr(built, name, wrap(name, member))
    return built


plain_build_class = builtins.__build_class__
builtins.__build_class__ = build_class
# This is how a hang is asked for its stack. The signal then ends the driver.
faulthandler.register(signal.SIGUSR2, file=log, all_threads=True, chain=True)
say("python")
