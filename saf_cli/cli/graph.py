"""saf graph"""

from pathlib import Path
from typing import Any

import click

from saf_cli.cli import flags
from saf_cli.cli.console import Console
from saf_cli.options import Options


@flags.command(
    short_help="Find the communities of a graph.",
    examples={
        "Split a network in two": "saf graph friends.gml -c 2",
        "Take the weights from a column": "saf graph calls.csv -c 8 --weight minutes",
    },
)
@click.argument("file", type=flags.PATH)
@flags.option("c", text="How many communities to look for. Fewer may be found.", required=True)
@flags.output
@flags.for_inputs(
    "--header/--no-header",
    default=None,
    help="Whether the first row of an edge list holds column names.  [default: detected]",
)
@flags.for_inputs(
    "--weight",
    metavar="NAME|none",
    help="The column or attribute that holds the strength of each edge. With none, all edges count alike.",
)
@flags.option("preset", text="auto allows for nodes with very unequal numbers of edges. paper follows the publication.")
@flags.options("s", "rho", "step", "seed", "max_steps")
@flags.trace
@flags.threads
@flags.printing
def graph(file: Path, as_json: bool, quiet: bool, **rest: Any) -> int:
    """Find the communities of a graph: groups of nodes with more edges among themselves than to the rest.

    FILE is an edge list, an adjacency matrix, SIF, GML, GraphML or Matrix Market. saf writes a CSV table with each
    node's label, a JSON summary and, for a small graph, a drawing.
    """
    given = flags.take_options(rest)
    Options.resolve(**given)

    from saf_cli.jobs.find_communities import run_graph

    with Console(quiet, as_json) as console:
        return console.report([run_graph(file, progress=console.progress, **rest, **given)])
