"""Seeded problems at extreme scales, judged by enumeration in exact or 100-digit arithmetic."""
