"""Help that lists a command's flags in groups, and ends with examples."""

from typing import Any

import click

# A flag that is not listed goes under the last heading.
_GROUPS = {
    "Classes": "c scribbles names separately merge-names palette save-model model adapt features network "
    "patch neigh match ignore",
    "Results": "output table objects objects-of split diagonal min-size object-table regions polygons export "
    "confidence display format",
    "Inputs": "recursive stack mask overlays channels pixel-size axes frame header weight",
    "Method": "s space flatten preset sigma rho step weights kernel landmarks sketch-power seed max-steps trace",
    "Running": "skip-existing max-memory threads scheduler json quiet help",
}


class GroupedCommand(click.Command):
    """`examples` are pairs of a purpose and a command."""

    def __init__(self, *arguments: Any, examples: tuple[tuple[str, str], ...], **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.examples = examples

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = {
            flag.opts[-1].lstrip("-"): record
            for flag in self.get_params(ctx)
            if isinstance(flag, click.Option) and (record := flag.get_help_record(ctx))
        }
        for number, (heading, names) in enumerate(_GROUPS.items(), 1):
            rows = [records.pop(name) for name in names.split() if name in records]
            if rows := rows + list(records.values()) * (number == len(_GROUPS)):
                with formatter.section(heading):
                    formatter.write_dl(rows)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples"):
            for purpose, command in self.examples:
                formatter.write(f"  {purpose}:\n    {command}\n")
