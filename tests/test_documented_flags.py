"""The tables of flags in the docs agree with the commands: in their flags, their choices and their defaults."""

import re
from pathlib import Path
from typing import NamedTuple

import click
import pytest

from saf_cli.cli import saf

DOCS = Path(__file__).resolve().parents[1] / "docs"
# A command's flags are in commands.md under its own name, unless it is listed here.
ELSEWHERE = {"saf graph": ("graphs.md", "Options")}
SHARED = "As for `saf segment`"  # such a row takes its choices and defaults from that command's tables


class Flag(NamedTuple):
    choices: frozenset[str]
    default: str | float


def commands(command=saf, name="saf"):
    if not isinstance(command, click.Group):
        return {name: command}
    return {
        path: leaf for word, sub in command.commands.items() for path, leaf in commands(sub, f"{name} {word}").items()
    }


COMMANDS = commands()


def choices_in(usage):
    """Words between bars, as in `--format auto|png|tif`. With a placeholder, as in `X|auto`, there is no fixed set."""
    found = re.search(r" \[?([a-z]+(?:\|[a-z]+)+)\]?$", usage)
    return frozenset(found[1].split("|") if found else ())


def first_default(text):
    """Without the exceptions that may follow it, as in "16, or the number of names"."""
    value = re.split("[,;] ", text)[0]
    return float(value) if re.fullmatch(r"\d+(\.\d+)?", value) else value


def flags_in_help(name):
    command, flags = COMMANDS[name], {}
    for option in command.params:
        if isinstance(option, click.Option) and option.opts != ["-h"]:
            usage, text = option.get_help_record(click.Context(command))
            default = re.search(r"\[default: (.*?)\]", text)
            flag = Flag(choices_in(usage), first_default(default[1]) if default else "")
            flags |= dict.fromkeys(option.opts + option.secondary_opts, flag)
    return flags


def flag_rows(text):
    """The rows of each table whose first heading is "Flag", as cells by heading."""
    for table in re.findall(r"^\| Flag \|.*\n(?:\|.*\n)+", text, re.MULTILINE):
        headings, _, *rows = (
            [cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in table.splitlines()
        )
        yield from (dict(zip(headings, row, strict=True)) for row in rows)


def usages(row):
    return re.findall(r"`(-[^`]+)`", row["Flag"].replace(r"\|", "|"))


def section(page, heading):
    """The text below a heading, with its subsections."""
    text = (DOCS / page).read_text(encoding="utf-8")
    start = re.search(rf"^(#+) {heading}$", text, re.MULTILINE)
    assert start, f"{page} needs a section {heading!r}"
    return re.split(rf"^#{{1,{len(start[1])}}} ", text[start.end() :], flags=re.MULTILINE)[0]


def flags_in_docs(name):
    flags = {}
    for row in flag_rows(section(*ELSEWHERE.get(name, ("commands.md", name)))):
        shared = flags_in_docs("saf segment") if row.get("Meaning", "").startswith(SHARED) else None
        for usage in usages(row):
            spelling = usage.split()[0]
            assert spelling not in flags, f"{spelling} has two rows"
            own = Flag(choices_in(usage), first_default(row.get("Default", "").replace("`", "")))
            flags[spelling] = shared[spelling] if shared else own
    return flags


@pytest.mark.parametrize("name", COMMANDS)
def test_the_tables_list_exactly_the_visible_flags(name):
    assert set(flags_in_docs(name)) == set(flags_in_help(name))


@pytest.mark.parametrize("name", COMMANDS)
def test_the_choices_agree(name):
    documented, actual = flags_in_docs(name), flags_in_help(name)
    both = documented.keys() & actual.keys()
    assert {flag: documented[flag].choices for flag in both} == {flag: actual[flag].choices for flag in both}


@pytest.mark.parametrize("name", COMMANDS)
def test_the_defaults_agree(name):
    """Where the help gives no default, the docs may describe one in words, but not as a number."""
    documented, actual = flags_in_docs(name), flags_in_help(name)
    both = documented.keys() & actual.keys()
    stated = [flag for flag in both if actual[flag].default != "" or isinstance(documented[flag].default, float)]
    assert {flag: documented[flag].default for flag in stated} == {flag: actual[flag].default for flag in stated}


@pytest.mark.parametrize("page", ["parameters.md", "measuring.md"])
def test_the_guides_repeat_the_flags_of_segment_rightly(page):
    actual, rows = flags_in_help("saf segment"), list(flag_rows((DOCS / page).read_text(encoding="utf-8")))
    assert rows
    for row in rows:
        for usage in usages(row):
            flag = actual[usage.split()[0]]
            assert "Default" not in row or first_default(row["Default"]) == flag.default
