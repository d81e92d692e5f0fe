"""The `mimc` command group, and the mapping from errors to exit statuses."""

import click

import mimc_dist as md
from mimc_dist.cli import cluster, getting_started, running, studying
from mimc_dist.cli.running import FAILED
from mimc_dist.monitor.formatting import printable

BAD_INPUT, INTERRUPTED = 2, 130


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(md.__version__, prog_name="mimc-dist")
def mimc() -> None:
    """Expectations of semilinear SPDEs to a stated error, by multi-index Monte Carlo.

    Exit status: 0 done, 2 bad input, 3 stopped short of the tolerance, 130 interrupted,
    1 anything else.
    """


for _command in (getting_started.init, getting_started.paths, running.run, running.resume):
    mimc.add_command(_command)
for _command in (running.report, running.sweep, studying.rates, studying.compare, cluster.cluster):
    mimc.add_command(_command)


def _fail(message: str, status: int) -> int:
    click.echo(printable(f"mimc: {message}"), err=True)
    return status


def invoke(arguments: list[str]) -> int:
    """Run the command, and return its exit status."""
    try:
        return int(mimc.main(arguments, prog_name="mimc", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return BAD_INPUT
    except click.MissingParameter as error:
        command = error.ctx.command_path if error.ctx else "mimc"
        return _fail(f"{error.format_message()} Add it; see {command} --help.", BAD_INPUT)
    except click.ClickException as error:
        return _fail(error.format_message(), BAD_INPUT)
    except md.MimcError as error:
        return _fail(str(error), BAD_INPUT if isinstance(error, md.InputError) else FAILED)
    except MemoryError:
        return _fail("there is not enough memory. Use fewer workers, modes or paths.", FAILED)
    except (click.Abort, KeyboardInterrupt):
        return _fail("interrupted.", INTERRUPTED)
