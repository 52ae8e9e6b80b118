"""`python -m submod_beam` is the `submod` command."""

from .command.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
