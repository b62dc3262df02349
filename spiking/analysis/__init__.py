"""Looking at networks and their runs: tables, counts and pictures."""
