"""Where jobs run, and how the code gets there."""
