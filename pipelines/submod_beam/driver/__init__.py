"""The chain of jobs that makes a run on files."""
