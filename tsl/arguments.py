"""Flags from settings dataclasses, with config files as in LightningCLI."""

from collections.abc import Sequence
from dataclasses import MISSING, fields
from typing import Any

from jsonargparse import ArgumentError, ArgumentParser

from datamodules.errors import InputError
from datamodules.options import Options
from tsl.catalogue import CATALOGUE

FIRST = (
    "model target time id past future horizon transform order weighting seed actual forecast"
).split()


class Parser:
    def __init__(self, program: str, description: str | None) -> None:
        self.parser = ArgumentParser(
            prog=program,
            description=description,
            usage="%(prog)s [options]",
            exit_on_error=False,
            allow_abbrev=False,
        )

    def positional(self, name: str, help: str) -> None:
        self.parser.usage = f"%(prog)s {name.upper()} [options]"
        self.parser.add_argument(name, help=help)

    def flag(self, name: str, default: Any, help: str) -> None:
        # No type: `007` and `no` can be column names, and the settings check their own values.
        self.parser.add_argument(name, default=default, help=help, metavar="X")

    def switch(self, name: str, help: str) -> None:
        self.parser.add_argument(name, action="store_true", help=help)

    def settings(self, group: type[Options], without: Sequence[str] = ()) -> None:
        self.parser.add_argument("--config", action="config", help="a YAML file of these settings")
        for item in sorted(
            fields(group), key=lambda f: FIRST.index(f.name) if f.name in FIRST else len(FIRST)
        ):
            if item.name in without:
                continue
            help = item.metadata["help"]
            if item.name == "model":
                help += ". " + "; ".join(
                    f"{name}: {entry.help}" for name, entry in CATALOGUE.items()
                )
            elif words := item.metadata.get("words"):
                help += f" [{' '.join(words)}{' or a number' * bool(item.metadata.get('between'))}]"
            if item.default is MISSING:
                self.parser.add_argument(
                    f"--{item.name}", type=dict[str, Any], default={}, help=help
                )
            elif isinstance(item.default, bool):
                self.parser.add_argument(
                    f"--{item.name}", type=bool, default=item.default, help=help
                )
            else:
                self.flag(f"--{item.name}", item.default, help)

    def parse(
        self, arguments: Sequence[str], stored: dict[str, Any] | None = None
    ) -> dict[str, Any]:
        """Return each flag's value. The arguments override `stored` settings."""
        try:
            start = self.parser.parse_object(stored) if stored else None
            return self.parser.parse_args(list(arguments), start).as_dict()
        except ArgumentError as error:
            cause = " ".join(str(error).strip().splitlines()[:2]).rstrip(".")
            raise InputError(f"{cause}; see {self.parser.prog} --help.") from None
