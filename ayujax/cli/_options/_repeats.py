"""Refusing an option that is given twice, where click would keep the last value in silence."""

import os
from collections import Counter

import click

from ayujax._base._errors import InputError

_ONCE_FOR_EACH_NAME = {"--fix", "--bound", "--prior", "--unit"}  # as in --fix K=0.3
_LISTS = {"--reads", "--vary"}  # which may be followed by several names


def _with_lists_spelled_out(arguments: list[str]) -> list[str]:
    """Write "--reads a b" as "--reads a --reads b". A list ends at an option or at a file."""
    words: list[str] = []
    for word in arguments:
        is_file = os.path.exists(word) and not os.path.isdir(word)
        if len(words) > 1 and words[-2] in _LISTS and not (word.startswith("-") or is_file):
            words.append(words[-2])
        words.append(word)
    return words


def _refuse_repeats(command: click.Command, arguments: list[str]) -> None:
    parser = command.make_parser(click.Context(command, resilient_parsing=True))
    values, _, typed = parser.parse_args(list(arguments))
    for option, times in Counter(typed).items():
        if times == 1 or not isinstance(option, click.Option) or option.is_flag:
            continue
        flag = option.opts[0]
        if not option.multiple:
            raise InputError(f"{flag} was given {times} times, but takes one value. Give it once.")
        if flag in _ONCE_FOR_EACH_NAME:
            names = Counter(text.partition("=")[0].strip() for text in values[str(option.name)])
            if repeated := [name for name, count in names.items() if count > 1]:
                raise InputError(f"{flag} names {repeated[0]} more than once. Give it one value.")


class Commands(click.Group):
    """A group of commands, in which only an option with `multiple=True` may be repeated."""

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, arguments = super().resolve_command(ctx, args)
        arguments = _with_lists_spelled_out(arguments)
        if command is not None and not ctx.resilient_parsing:
            _refuse_repeats(command, arguments)
        return name, command, arguments
