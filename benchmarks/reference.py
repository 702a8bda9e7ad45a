"""Write docs/commands.md from the commands' own help: python -m benchmarks.reference"""

import math
import re
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path

import click

from saf_cli.cli import saf
from saf_cli.cli.flags import HEADINGS
from saf_cli.options import Options, Range

PAGE = Path(__file__).resolve().parents[1] / "docs" / "commands.md"
INTRODUCTION = """# Commands

`make reference` writes this page from the commands' help. `saf segment -h` shows only the common flags, and
[Outputs](outputs.md) says what is written. `python -m saf_cli` is the same as `saf`. For tab completion in bash, put
`eval "$(_SAF_COMPLETE=bash_source saf)"` in `~/.bashrc`; zsh and fish work likewise."""

_RANGES = {field.name: field.metadata["takes"] for field in fields(Options)}


def _commands(context: click.Context) -> Iterator[click.Context]:
    if not isinstance(context.command, click.Group):
        yield context
        return
    for name, command in context.command.commands.items():
        yield from _commands(click.Context(command, context, name))


def _markdown(text: str) -> str:
    """On one line, with the flags that it names as code."""
    return re.sub(r"(?<![\w`-])(--[a-z][a-z-]*|-c\b)", r"`\1`", " ".join(text.split()))


def _entry(flag: click.Option, usage: str, text: str, default: str) -> str:
    takes = _RANGES.get(flag.name)
    if flag.metavar in ("N", "N|auto") and isinstance(takes, Range) and takes.most < math.inf:
        text += f" At most {takes.most:,}."
    if default:
        text += f" Default: {default}."
    return f"- `{usage}`: {_markdown(text)}"


def _section(context: click.Context, described: dict[tuple[str, str], str]) -> Iterator[str]:
    """The paragraphs on one command. `described` has the default of each flag so far, by its usage and its text."""
    command, path = context.command, context.command_path
    arguments = [piece for piece in command.collect_usage_pieces(context) if piece != "[OPTIONS]"]
    yield f"## {path}"
    yield f"`{' '.join([path, *arguments])}`: {command.short_help}"

    entries, shared = {heading: [] for heading in HEADINGS}, []
    for flag in command.params:
        if not isinstance(flag, click.Option) or flag.opts == ["-h"]:
            continue
        usage, text = flag.get_help_record(context)
        default = re.search(r"\[default: (.*?)\]", text)
        default = default[1] if default else ""
        text = re.sub(r"  \[.*", "", text) + (" Required." if flag.required else "")
        if (usage, text) not in described:
            described[usage, text] = default
            entries[flag.heading].append(_entry(flag, usage, text, default))
        elif described[usage, text] == default:
            shared.append(f"`{flag.opts[-1]}`")
        else:
            shared.append(f"`{flag.opts[-1]}` (default: {default})")

    if shared:
        if own := [entry for group in entries.values() for entry in group]:
            yield "\n".join(own)
        yield f"As above: {', '.join(shared)}."
    else:  # the first command, which is long enough for headings
        yield from (f"### {heading}\n\n" + "\n".join(group) for heading, group in entries.items() if group)


def page() -> str:
    """A flag that several commands share is described under the first."""
    described: dict[tuple[str, str], str] = {}
    contexts = _commands(click.Context(saf, info_name="saf"))
    return "\n\n".join([INTRODUCTION, *(part for one in contexts for part in _section(one, described))]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
