"""The command line and its exit codes. Heavy imports wait, so that --help answers at once."""

import errno
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout, suppress
from typing import Any

from geogwen.advice import ON_COMMAND_LINE, reword
from geogwen.cli.flags import parser
from geogwen.errors import GeogwenWarning, InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code: 0, 2 for bad input, or 130 after Ctrl-C."""
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # A Windows pipe cannot carry every column name.
    output, errors = _Outlet(sys.stdout), _Outlet(sys.stderr)
    with redirect_stdout(output), redirect_stderr(errors):
        token = ON_COMMAND_LINE.set(True)
        try:
            return _run(argv)
        finally:
            ON_COMMAND_LINE.reset(token)
            output.flush()


def _run(argv: Sequence[str] | None) -> int:
    args = parser().parse_args(argv)
    try:
        from geogwen.cli import commands

        with warnings.catch_warnings():
            warnings.filterwarnings("always", category=GeogwenWarning)
            warnings.showwarning = _show_warning
            getattr(commands, f"run_{args.command}")(args)
    except (InputError, ImportError, OSError) as error:
        print(f"geogwen: error: {reword(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("geogwen: stopped", file=sys.stderr)
        return 130
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"geogwen: warning: {reword(str(message))}", file=sys.stderr)


class _Outlet:
    """A stream whose reader may leave, as `head` does, without stopping the command."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    def isatty(self) -> bool:
        return self.stream is not None and bool(self.stream.isatty())

    def write(self, text: str) -> int:
        self._attempt("write", text)
        return len(text)

    def flush(self) -> None:
        self._attempt("flush")

    def _attempt(self, method: str, *arguments: str) -> None:
        try:
            if self.stream is not None:
                getattr(self.stream, method)(*arguments)
        except OSError as error:
            # Windows reports a closed pipe as an invalid argument.
            if not isinstance(error, ConnectionError) and error.errno != errno.EINVAL:
                raise
            # Python flushes the stream again at exit, so that must lead nowhere too.
            with suppress(OSError, ValueError, AttributeError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self.stream.fileno())
