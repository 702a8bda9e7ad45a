"""Help that lists a command's flags under headings, and ends with examples. -h may show only the common ones."""

from typing import Any

import click

HEADINGS = ("Classes", "Results", "Inputs", "Method", "Running")


class Flag(click.Option):
    """An option with its heading in the help."""

    def __init__(self, *arguments: Any, heading: str, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.heading = heading


class Command(click.Command):
    """`examples` are pairs of a purpose and a command. With `common` flags, -h is a short help that has only these."""

    def __init__(
        self, *arguments: Any, examples: tuple[tuple[str, str], ...], common: tuple[str, ...] = (), **settings: Any
    ) -> None:
        super().__init__(*arguments, **settings)
        self.examples, self.common = examples, common
        if common:
            self.context_settings["help_option_names"] = ["--help"]
            text = "Show only the common flags."
            eager = {"is_flag": True, "is_eager": True, "expose_value": False}
            self.params.append(Flag(["-h"], heading="Running", callback=self._show_short_help, help=text, **eager))

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = [flag for flag in self.get_params(ctx) if isinstance(flag, click.Option)]
        for heading in HEADINGS:
            records = (flag.get_help_record(ctx) for flag in flags if getattr(flag, "heading", "Running") == heading)
            if rows := list(filter(None, records)):
                with formatter.section(heading):
                    formatter.write_dl(rows)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples"):
            for purpose, command in self.examples:
                formatter.write(f"  {purpose}:\n    {command}\n")

    def _show_short_help(self, ctx: click.Context, _: click.Parameter, asked: bool) -> None:
        """Each flag has the first sentence of its help."""
        if not asked or ctx.resilient_parsing:
            return
        records = {flag.opts[-1]: record for flag in self.params if (record := flag.get_help_record(ctx))}
        formatter = ctx.make_formatter()
        self.format_usage(ctx, formatter)
        with formatter.section("Common flags; --help has them all"):
            rows = (records[flag] for flag in self.common)
            formatter.write_dl(
                [(usage.partition(" [")[0], text.partition(". ")[0].rstrip(".")) for usage, text in rows]
            )
        self.format_epilog(ctx, formatter)
        click.echo(formatter.getvalue(), nl=False)
        ctx.exit()
