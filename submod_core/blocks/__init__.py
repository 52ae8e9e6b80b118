"""Rows as arrays, and the machinery beneath the mathematics: hashing, threads and compiling."""
