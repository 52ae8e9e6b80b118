"""The options that say how to read files and where to run, as opposed to what to select."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass

from submod_core.errors import InputError
from submod_core.options import Options

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


class FileOptions(Options, total=False):
    """The keyword arguments of `select_files`. Each is also a flag of the command."""

    runner: str
    beam_options: Sequence[str]
    passes_per_job: int
    restart: bool
    encoding: str
    delimiter: str
    decimal: str
    header_line: int


@dataclass(frozen=True)
class Settings:
    runner: str = "DirectRunner"
    beam_options: Sequence[str] = ()
    passes_per_job: int = 1
    restart: bool = False
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_line: int | None = None

    def __post_init__(self) -> None:
        for name in ("passes_per_job", "header_line"):
            value = getattr(self, name)
            if value is not None and (type(value) is not int or value < 1):
                raise InputError(
                    f"--{name.replace('_', '-')} must be a whole number, 1 or more, not {value!r}."
                )
        if not isinstance(self.restart, bool):
            raise InputError(f"--restart must be true or false, not {self.restart!r}.")
        if not isinstance(self.beam_options, list | tuple) or not all(
            isinstance(o, str) for o in self.beam_options
        ):
            raise InputError("beam_options must be a list of text, such as ['--project=demo'].")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be . or , and not {self.decimal!r}.")
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(str(self.delimiter), str(self.delimiter))
            if len(delimiter.encode()) != 1 or delimiter in '"\r\n\0':
                raise InputError(
                    f"--delimiter must be one ASCII character, or tab, not {self.delimiter!r}."
                )
            object.__setattr__(self, "delimiter", delimiter)
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except (LookupError, TypeError):
                raise InputError(
                    f"There is no --encoding {self.encoding!r}. Try cp1252 or utf-16."
                ) from None
            object.__setattr__(
                self, "encoding", codecs.lookup(self.encoding).name.removesuffix("-sig")
            )
