"""Finding options that take one value but were given several. Click silently keeps the last."""

from collections import Counter

import click


def repeated_options(command: click.Command, arguments: list[str]) -> list[str]:
    """Returns the names of the single-value options that `arguments` gives more than once."""
    while isinstance(command, click.Group) and arguments and arguments[0] in command.commands:
        command, arguments = command.commands[arguments[0]], arguments[1:]
    try:
        _, _, given = command.make_parser(click.Context(command)).parse_args(list(arguments))
    except click.UsageError:  # it is reported when the command is run
        return []
    return [
        option.opts[0]
        for option, times in Counter(given).items()
        if times > 1
        and isinstance(option, click.Option)
        and not (option.multiple or option.is_flag)
    ]
