"""The `submod` command: its arguments, job files and display."""
