"""Stand-ins for a GPU, and checks that need none."""
