"""Ready-made parts: neuron models, connections, encoders, readouts and `Sequential`."""
