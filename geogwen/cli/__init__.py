"""The command line and its exit codes. Heavy imports wait, so that --help answers at once."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from geogwen.cli.flags import parser
from geogwen.errors import GeogwenWarning, InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code: 0, 2 for bad input, or 130 after Ctrl-C."""
    args = parser().parse_args(argv)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # A Windows pipe cannot carry every column name.
    try:
        from geogwen.cli import commands

        with warnings.catch_warnings():
            warnings.filterwarnings("always", category=GeogwenWarning)
            warnings.showwarning = _show_warning
            getattr(commands, f"run_{args.command}")(args)
    except (InputError, ImportError, OSError) as error:
        print(f"geogwen: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("geogwen: stopped", file=sys.stderr)
        return 130
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"geogwen: warning: {message}", file=sys.stderr)
