"""An argument parser whose complaints are one line, with the nearest valid spelling."""

import argparse
import difflib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

_SWITCH_VALUE = re.compile("auto|true|false|yes|no|on|off|[tfyn01]", re.I)


class UsageError(ValueError):
    """A mistake in the arguments or the config, as opposed to a file that could not be processed."""


@contextmanager
def usage() -> Iterator[None]:
    """For code whose only cause of a ValueError or TypeError is what the user typed."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise UsageError(str(error)) from error


class Parser(argparse.ArgumentParser):
    def __init__(self, **arguments: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **arguments)
        # argparse takes -3.4e38, the usual nodata value of float rasters, for a flag.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        args = None if args is None else list(args)
        for position, word in enumerate(() if self._subparsers else args or ()):
            if word == "--":
                break
            # A switch whose value is optional would take the name of a file for it.
            is_switch = getattr(self._option_string_actions.get(word), "nargs", None) == "?"
            if is_switch and not _SWITCH_VALUE.fullmatch("".join(args[position + 1 : position + 2])):
                args[position] = f"{word}=true"
            flag = word.partition("=")[0]
            if flag.startswith("--") and flag not in self._option_string_actions:
                nearest = difflib.get_close_matches(flag, self._option_string_actions, n=1)
                self.error(f"unknown option {flag}" + (f": did you mean {nearest[0]}?" if nearest else ""))
        parsed, extras = super().parse_known_args(args, namespace)
        if not self._subparsers and hasattr(parsed, "paths"):  # argparse ends a list at the first flag.
            parsed.paths += [word for word in extras if not word.startswith("-")]
            extras = [word for word in extras if word.startswith("-")]
        return parsed, extras

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")
