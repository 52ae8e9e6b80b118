"""Reads a table for the checker, and holds what that finds against a result's claims."""
