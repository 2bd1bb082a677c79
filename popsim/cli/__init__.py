"""The command line's entry point: exit statuses, error reporting and signal handling.

`catalog` lists the commands, `commands` generates their parsers, and `handlers` runs them.
"""

import atexit
import codecs
import contextlib
import gc
import logging
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Sequence
from typing import NoReturn

from popsim.cli.help import TRACEBACK_VARIABLE, format_overview
from popsim.cli.printing import transliterate_to_ascii
from popsim.io.storage.temporary import remove_owned_paths
from popsim.utils.errors import PopsimError
from popsim.utils.flags import is_command_line
from popsim.utils.progress import log
from popsim.utils.version import VERSION

EXIT_BAD_INPUT = 2
# As a shell reports death by a signal: 128 plus its number, which is 13 for SIGPIPE.
_EXIT_SIGNAL_BASE, _EXIT_BROKEN_PIPE = 128, 141
_CODEC_ERROR_HANDLER = "popsim.transliterate"


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit status."""
    handler, previous_level = logging.StreamHandler(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    with is_command_line.set(True):
        try:
            status = _dispatch(arguments)
            if sys.stdout:
                sys.stdout.flush()
            return status
        except PopsimError as error:
            cause = str(error)
        except MemoryError:
            cause = "out of memory. Reduce the size of the run, or use a population on demand."
        except BrokenPipeError:
            raise
        except OSError as error:
            cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        except Exception as error:
            # Python would exit with 1, which means a failed validation.
            cause = _describe_unexpected_error(error)
        finally:
            log.removeHandler(handler)
            log.setLevel(previous_level)
    _print_error(f"error: {cause}")
    return EXIT_BAD_INPUT


def _dispatch(arguments: Sequence[str]) -> int:
    # The overview needs no parser, and importing click would add about 15% to its time.
    if arguments and arguments[0] in ("-h", "--help"):
        print(format_overview())
        return 0
    from popsim.cli.commands import run_command_line

    return run_command_line(arguments)


def _describe_unexpected_error(error: Exception) -> str:
    frame = traceback.extract_tb(error.__traceback__)[-1]
    location = f"{os.path.basename(frame.filename)}, line {frame.lineno}"
    cause = f"unexpected {type(error).__name__} at {location}: {error}"
    if os.environ.get(TRACEBACK_VARIABLE, "0") in ("", "0"):
        return f"{cause}\nFor a bug report, set {TRACEBACK_VARIABLE}=1 and run it again."
    return f"{cause}\npopsim {VERSION}\n{''.join(traceback.format_exception(error)).rstrip()}"


def _print_error(text: str) -> None:
    """Print to standard error. A failure is ignored, as it would change the exit status."""
    with contextlib.suppress(OSError):
        print(f"popsim: {text}", file=sys.stderr, flush=True)


def _raise_interrupt(signal_number: int, frame: object) -> NoReturn:
    raise KeyboardInterrupt(signal_number)


def _get_signal_number(interrupt: KeyboardInterrupt) -> int:
    return interrupt.args[0] if interrupt.args else signal.SIGINT


def _resend_lost_interrupt(unraisable: sys.UnraisableHookArgs) -> None:
    """Python discards an interrupt in a destructor or a callback from C, and Numba runs many."""
    if not isinstance(unraisable.exc_value, KeyboardInterrupt):
        sys.__unraisablehook__(unraisable)
        return
    hook_frame, thread_id = sys._getframe(), threading.get_ident()
    signal_number = _get_signal_number(unraisable.exc_value)

    def send_signal() -> None:
        # A signal that arrives before this hook has returned would be discarded again.
        while hook_frame in dict(traceback.walk_stack(sys._current_frames()[thread_id])):
            time.sleep(0.001)
        os.kill(os.getpid(), signal_number)

    threading.Thread(target=send_signal, daemon=True).start()


def _exit_immediately(status: int, message: str | None = None) -> NoReturn:
    """Remove the temporary files and exit. `sys.exit` would wait for any running kernel."""
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(signal_number, signal.SIG_IGN)
    remove_owned_paths()
    if message:
        _print_error(message)
    os._exit(status)


def main() -> NoReturn:
    # OpenBLAS reserves memory for every core, and exits with 1 if `ulimit -v` refuses it.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Collect garbage less often: imports and Numba make many objects, and few become garbage.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    codecs.register_error(_CODEC_ERROR_HANDLER, transliterate_to_ascii)
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):
            stream.reconfigure(errors=_CODEC_ERROR_HANDLER)  # type: ignore[union-attr]
    signal.signal(signal.SIGTERM, _raise_interrupt)
    sys.unraisablehook = _resend_lost_interrupt
    try:
        sys.exit(run(sys.argv[1:]))
    except KeyboardInterrupt as interrupt:
        _exit_immediately(_EXIT_SIGNAL_BASE + _get_signal_number(interrupt), "interrupted")
    except BrokenPipeError:
        _exit_immediately(_EXIT_BROKEN_PIPE)
