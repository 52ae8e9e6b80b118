"""`python -m submod_beam` is the `submod` command."""

from .command.cli import command

if __name__ == "__main__":
    raise SystemExit(command())
