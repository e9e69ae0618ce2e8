"""docs/settings.md lists every setting and option, as the commands define them.

`python -m tests.cli.test_settings_page` writes that part of the page again.
"""

import re
from collections import defaultdict
from pathlib import Path

import click

from tripcast.cli.main import COMMANDS, tripcast
from tripcast.cli.options import flag

PAGE = Path(__file__).parents[2] / "docs" / "settings.md"
HEADING = "## Every setting\n"


def row(*cells):
    return "| " + " | ".join(re.sub(r"([|*<])", r"\\\1", cell) for cell in cells) + " |"


def setting_row(option):
    meaning, _, default = option.help.removesuffix("]").partition("  [default: ")
    if isinstance(option.type, click.Choice):
        meaning += " One of " + ", ".join(f"`{each}`" for each in option.type.choices) + "."
    return row(f"`{flag(option.name)}`", default, meaning)


def reference():
    rows, takers, options = defaultdict(dict), defaultdict(dict), []
    for name in COMMANDS:
        command = tripcast.get_command(None, name)
        classes = [base for group in command.groups.values() for base in reversed(group.__mro__)]
        for option in command.params:
            owners = (each for each in classes if option.name in getattr(each, "model_fields", ()))
            if owner := next(owners, None):
                rows[owner][option.name], takers[owner][name] = setting_row(option), None
            elif isinstance(option, click.Option) and option.name not in ("config", "help_all"):
                options.append(row(f"`{name}`", f"`{option.opts[0]}`", option.help))
    lines = [HEADING]
    for owner in sorted(rows, key=lambda owner: owner.__name__):
        title = re.sub(r"\B([A-Z])", r" \1", owner.__name__.removesuffix("Settings")).capitalize()
        commands = ", ".join(f"`{name}`" for name in takers[owner])
        lines += [f"### {title}\n", f"For {commands}.\n", row("Flag", "Default", "Meaning")]
        lines += [row(*["---"] * 3), *rows[owner].values(), ""]
    lines += ["## Options of one command\n", "These have no variable and no key in the file.\n"]
    return "\n".join([*lines, row("Command", "Flag", "Meaning"), row(*["---"] * 3), *options, ""])


def whole_page():
    return PAGE.read_text().partition(HEADING)[0] + reference()


def test_the_page_is_up_to_date():
    assert PAGE.read_text() == whole_page(), "run python -m tests.cli.test_settings_page"


if __name__ == "__main__":
    PAGE.write_text(whole_page())
