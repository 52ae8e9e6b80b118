"""The public functions for tables in memory."""
