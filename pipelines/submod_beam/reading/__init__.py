"""From users' files to blocks of rows with fixed numbers."""
