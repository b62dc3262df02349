"""Saved networks, exchange through NIR and ONNX, and event data."""
