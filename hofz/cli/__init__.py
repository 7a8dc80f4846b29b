"""The `hofz` command. Each subcommand's module is imported only when it runs."""

from __future__ import annotations

import gc
import os
import signal
import sys
from argparse import Namespace
from importlib import import_module

from hofz.cli.parser import build_parser
from hofz.cli.starting import start_quickly
from hofz.errors import HofzError, SpecError


def _interrupt(*_: object) -> None:
    raise KeyboardInterrupt


def _worded(error: Exception, options: Namespace) -> str:
    """A service names the fields of a request, but this user gave flags."""
    message = str(error) or "out of memory."
    if not getattr(options, "server", None) or options.handler == "managing.jobs":
        return message
    from hofz.engine.wording import in_flags

    return in_flags(message)


def main(arguments: list[str] | None = None) -> int:
    parser = build_parser()
    options = parser.parse_args(arguments)
    if not hasattr(options, "handler"):
        parser.print_help()
        return 2
    for stream in (sys.stdout, sys.stderr):  # file names need not be valid in the terminal's encoding
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    before = signal.signal(signal.SIGTERM, _interrupt)  # so that a stopped run clears up after itself
    module, function = options.handler.split(".")
    try:
        return int(getattr(import_module(f"hofz.cli.{module}"), function)(options) or 0)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (HofzError, OSError, MemoryError) as error:
        print(f"hofz: {_worded(error, options)}", file=sys.stderr)
        return 2 if isinstance(error, SpecError) else 1
    except KeyboardInterrupt:
        print("hofz: interrupted.", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, before)


def run() -> None:
    """`main` as a process."""
    start_quickly()
    status = main()
    gc.freeze()  # or all objects would be walked once more at exit
    sys.exit(status)
