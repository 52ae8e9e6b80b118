"""Checks a certificate's claims by plain numpy. It imports nothing else of submod.

Read `scan.py`, then `limits.py`, then your objective in `formulas/`. docs/certificate.md has the
format.
"""
