"""The demo of the command line, and the digits that are shipped for it."""

from spiking.demo.digits import load_digits

__all__ = ["load_digits"]
