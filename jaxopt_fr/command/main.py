"""Read the arguments, run the command, and turn any failure into one line and an exit code."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax

from .. import demo
from .fitting import fit_problem

_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See --help.\n")


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if not arguments or arguments[0].startswith("--p"):
        return demo.main(arguments)
    options = _parser().parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    if options.cache:
        _keep_compilations()
    out = options.out or Path(f"{options.problem.stem}_fit")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            fit = fit_problem(options.problem, options.starts, options.seed, out, options.resume)
    except KeyboardInterrupt:
        return _fail("Stopped. The same command takes up the starts that are left.", _INTERRUPTED)
    except (ValueError, OSError, ImportError, MemoryError, jax.errors.JaxRuntimeError) as error:
        return _fail(str(error) or type(error).__name__)
    return 0 if fit.success else _fail(f"The best start did not converge. {fit.message}")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxopt_fr",
        description="Calibrate models. With no arguments it runs a demo, which --plot FILE draws.",
    )
    fit = parser.add_subparsers(required=True, metavar="COMMAND").add_parser(
        "fit",
        help="fit a PEtab problem",
        description="Fit a PEtab problem in 64-bit precision, and write the results to a folder.",
    )
    fit.add_argument("problem", type=Path, help="the problem's YAML file")
    fit.add_argument(
        "--starts", type=_whole(1, 10**6), default=16, metavar="N",
        help="the number of random starts (16), or 1 to start from the nominal values",
    )  # fmt: skip
    fit.add_argument("--seed", type=_whole(0, 2**32 - 1), default=0, help="of the starts (0)")
    fit.add_argument(
        "--out", type=Path, metavar="FOLDER", help="for the results (PROBLEM_fit, made here)"
    )
    fit.add_argument(
        "--resume", action=argparse.BooleanOptionalAction, default=True,
        help="keep the starts that an unfinished run left in the folder (the default)",
    )  # fmt: skip
    fit.add_argument(
        "--cache", action=argparse.BooleanOptionalAction, default=True,
        help="keep compiled code for later runs, in ~/.cache/jaxopt_fr (the default)",
    )  # fmt: skip
    return parser


def _whole(least: int, most: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not (text.isdecimal() and len(text) < 20 and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(f"needs a whole number from {least} to {most:,}")
        return int(text)

    return read


def _keep_compilations() -> None:
    """Use JAX's persistent cache, unless the user has placed it or there is no room for it."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxopt_fr"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"jaxopt_fr: {_one_line(message)}", file=sys.stderr)


def _fail(reason: str, code: int = 1) -> int:
    _show_warning(reason)
    return code


def _one_line(text: Any) -> str:
    return "".join(c if c.isprintable() else "?" for c in " ".join(str(text).split()))
