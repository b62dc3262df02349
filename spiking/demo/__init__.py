"""What `spiking demo` runs. Nothing here is public."""
