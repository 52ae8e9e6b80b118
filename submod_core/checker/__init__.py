"""Checks a certificate's claims by plain numpy. It imports nothing else of submod.

Read `scan.py` first, then `limits.py` and `formulas.py`. docs/certificate.md has the format.
"""
