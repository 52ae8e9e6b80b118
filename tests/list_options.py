"""Writes the manual's page of options from their declarations: `make option-list`."""

from pathlib import Path

from submod_beam.command.arguments import DEDUP_OPTIONS, SELECT_OPTIONS, help_text
from submod_core.data.request.options import flag

PAGE = Path(__file__).parent.parent / "docs" / "reference" / "options.md"
_OPENING = """\
# Options

<!-- `make option-list` writes this page from the declarations of the options. -->

Each option is also a key of a [job file](input-files.md#job-files), without its dashes, and a
keyword of the [Python functions](python.md), with `_` for `-`. `COLS` is a list of columns with
commas between them, and may hold `*` patterns. Options for Beam follow a `--` at the command's end.
"""


def _cell(text):
    return text.replace("|", r"\|")


def _tables(command, groups, known):
    yield f"\n## {command}\n"
    for title, options in groups.items():
        own = {name: it for name, it in options.items() if it.help and known.get(name) != it}
        if own:
            yield f"\n| {title} | meaning |\n|---|---|\n"
        for name, it in own.items():
            usage = f"{flag(name)} {it.metavar}".strip()
            yield f"| `{_cell(usage)}` | {_cell(help_text(it)).replace('*', '`*`')} |\n"


def page():
    of_select = {name: it for group in SELECT_OPTIONS.values() for name, it in group.items()}
    shared = (
        n
        for group in DEDUP_OPTIONS.values()
        for n, it in group.items()
        if of_select.get(n) == it and it.help
    )
    return "".join(
        [
            _OPENING,
            *_tables("select and evaluate", SELECT_OPTIONS, {}),
            *_tables("dedup", DEDUP_OPTIONS, of_select),
            f"\nThese are as for `select`: {', '.join(f'`{flag(name)}`' for name in shared)}.\n",
        ]
    )


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
