"""Running: a scheduled graph over chunks of time, on any device, with gradients."""
