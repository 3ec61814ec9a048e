"""The entry point. Wrong input ends here, as one message and exit status 2."""

import importlib
import logging
import os
import sys
from collections.abc import Iterable

import click

from parsicache.shadowing import PACKAGES, shadowing_problem

COMMANDS = (
    "demo",
    "proxy",
    "advise",
    "config",
    "oracle",
    "origin",
    "replay",
    "simulate",
    "paper",
    "trace",
    "purge",
)
_NEED_THE_PROXY = ("demo", "proxy", "advise", "config")


class _Commands(click.Group):
    """Imports only the command that is run, which keeps start-up short."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        if cmd_name in _NEED_THE_PROXY:
            _refuse_shadowed(["proxy"])
        command: click.Command = importlib.import_module(f"parsicache.cli.{cmd_name}").command
        return command


def _show_version(ctx: click.Context, option: click.Parameter, wanted: bool) -> None:
    if wanted:
        from policies import kernels
        from policies.version import __version__

        click.echo(f"parsicache, version {__version__}\nRuns on {kernels.description()}.")
        ctx.exit()


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.option(
    "--version",
    is_flag=True,
    expose_value=False,
    is_eager=True,
    callback=_show_version,
    help="Show the version, and whether the compiled kernels are in use.",
)
def cli() -> None:
    """An HTTP caching proxy that evicts on a budget of predictions.

    Every option also reads PARSICACHE_<OPTION> from the environment.
    """


def main() -> None:
    # Matrices here are tiny, so threads only cost time; and sums must not depend on their number.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    sys.path.append(os.getcwd())  # For `--policy module:Class`; last, so that it shadows nothing.
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    for package in ("parsicache", "proxy", "oracle_service"):
        logging.getLogger(package).setLevel(logging.INFO)
    _refuse_shadowed([name for name in PACKAGES if name != "proxy"])
    from policies.errors import InputError

    try:
        sys.exit(cli.main(prog_name="parsicache", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except InputError as error:
        _fail(str(error), 2)
    except click.Abort:
        sys.exit(130)
    except ImportError:  # Some commands import more as they go.
        _refuse_shadowed(PACKAGES)
        raise


def _refuse_shadowed(packages: Iterable[str]) -> None:
    if problem := shadowing_problem(packages):
        _fail(problem, 2)


def _fail(message: str, status: int) -> None:
    click.echo(f"parsicache: {message}", err=True)
    sys.exit(status)
