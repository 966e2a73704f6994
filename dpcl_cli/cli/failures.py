"""How a command ends when it cannot finish: a line or two, and an exit status."""

import errno
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

import typer

from dpcl_cli.engine.hardware.launch import is_connected
from dpcl_cli.errors import NOTHING_LOST, SHARED, STOP_SIGNALS, DpclError, LoneError, Stopped, device_fault
from dpcl_cli.progress import is_main_process
from dpcl_cli.system import is_windows

USER_ERROR = 2


@contextmanager
def explained_failures() -> Iterator[None]:
    def terminate(number: int, _: object) -> NoReturn:
        raise Stopped(f"Stopped. {NOTHING_LOST}", number)

    on_main_thread = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, terminate) for number in STOP_SIGNALS[1:] if on_main_thread}
    try:
        yield
    except Stopped as stop:
        _exit(str(stop), 128 + stop.signal_number)
    except KeyboardInterrupt:
        _exit(f"Stopped. {NOTHING_LOST}", 128 + signal.SIGINT)
    except BrokenPipeError:  # as into `head`; Typer ends quietly on it
        raise
    except LoneError as error:
        _exit_alone(f"Error: {error}")
    except (DpclError, OSError) as error:
        message = _explain_system(error) if isinstance(error, OSError) else error
        # Until they are connected, the processes of a job all meet the same errors.
        if is_connected.is_set() and not is_main_process() and SHARED not in getattr(error, "__notes__", ()):
            _exit_alone(f"Error in process {os.environ['RANK']} on {socket.gethostname()}: {message}")
        _exit(f"Error: {message}", USER_ERROR)
    except Exception as error:
        if fault := device_fault(error, "", "Lower predict.max_pixels or predict.height, or leave out --tta."):
            _exit_alone(f"Error: {fault}")
        if "WORLD_SIZE" in os.environ and "by peer" in str(error):
            _exit(f"Error: Another process of this job has ended. {NOTHING_LOST}", 1)
        raise
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _explain_system(error: OSError) -> str:
    place = error.filename or "the run"
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"The disk is full: cannot write {place}. Free some space. {NOTHING_LOST}"
    if error.errno == errno.EACCES and is_windows():
        return f"{place} is open in another program, or is read-only. Close it, or choose another --run or --out."
    if error.errno in (errno.EROFS, errno.EACCES, errno.EPERM):
        return f"{place} is read-only or not permitted. Change its permissions, or choose another --run or --out."
    return f"{place}: {error.strerror or error}. Check that path."


def _exit(message: str, status: int) -> NoReturn:
    if os.environ.get("LOCAL_RANK", "0") == "0":
        print(message, file=sys.stderr)
    raise typer.Exit(status)


def _exit_alone(message: str) -> NoReturn:
    print(message, file=sys.stderr, flush=True)
    raise typer.Exit(USER_ERROR)
