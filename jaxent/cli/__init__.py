"""The `jaxent` command. Only the subcommand that runs imports JAX, so `--help` is instant."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from jaxent import __version__
from jaxent._base.errors import ConvergenceError, InputError


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxent", description="Realisations that honour what you know.")
    parser.add_argument("--version", action="version", version=f"jaxent {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="sample a real posterior: the space shuttle's O-rings")
    demo.add_argument("--seed", type=int, default=0, help="the random seed (default: %(default)s)")
    demo.add_argument(
        "--plot", default="jaxent-demo.png", metavar="FILE", help="where to save the picture (default: %(default)s)"
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0, with 2 on bad input, and with 1 on a failed solve."""
    options = _parser().parse_args(argv)
    try:
        importlib.import_module(f"jaxent.cli.{options.command}").run(options)
    except (InputError, OSError) as error:
        print(f"jaxent: {error}", file=sys.stderr)
        return 2
    except ConvergenceError as error:
        print(f"jaxent: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jaxent: interrupted", file=sys.stderr)
        return 130
    return 0
