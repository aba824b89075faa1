"""The `priceflow` command."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib import import_module

from priceflow import InputError, NotApplicable
from priceflow.files import plugins
from priceflow_bench.cli.output import print_notes
from priceflow_bench.cli.parser import build_parser
from priceflow_bench.progress import show_library_notes


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 fine, 1 a finding, 2 bad input, 3 a run failed, 130 interrupted."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a narrow console must not cost a result
    options = build_parser().parse_args(arguments)
    if arguments is None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        show_library_notes()
    module, function = options.handler.split(":")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print_notes([str(message)])
            return getattr(import_module(f"priceflow_bench.cli.{module}"), function)(options)
    except KeyboardInterrupt:
        resume = " Finished cases are saved: the same command resumes." if options.command == "bench" else ""
        print(f"priceflow: interrupted.{resume}", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("PRICEFLOW_DEBUG"):
            raise
        kind = "skipped" if isinstance(error, NotApplicable) else "error"
        print(f"priceflow: {kind}: {plugins.describe_exception(error)}", file=sys.stderr)
        return 2 if isinstance(error, InputError | NotApplicable) else 3
