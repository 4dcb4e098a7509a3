"""The `jaxent` command. Only the subcommand that runs imports JAX, so `--help` is instant."""

import importlib
import sys
import warnings
from collections.abc import Sequence

from jaxent._base.errors import ConvergenceError, DataWarning, InputError
from jaxent.cli.arguments import make_parser
from jaxent.cli.cache import keeping_compiled_code

_INTERRUPTED = 130
"""The exit status that shells give after Ctrl-C."""


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0, with 2 on bad input, and with 1 on a failed solve."""
    options = make_parser().parse_args(argv)
    try:
        with keeping_compiled_code(), warnings.catch_warnings():
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"jaxent: note: {message}", file=sys.stderr)
            importlib.import_module(f"jaxent.cli.{options.command}").run(options)
    except (InputError, OSError) as error:
        print(f"jaxent: {error}", file=sys.stderr)
        return 2
    except ConvergenceError as error:
        print(f"jaxent: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jaxent: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0
