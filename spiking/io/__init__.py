"""Saved networks, exchange through NIR, and event data."""
