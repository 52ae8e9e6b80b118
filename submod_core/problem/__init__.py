"""A checked request, and the problem that it makes with the facts of one table."""
