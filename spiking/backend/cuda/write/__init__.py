"""Writes the Triton source of a part. `generator` is the way in."""
