"""Parameter objects: expressions of chance and of place, with the names that NEST gives them."""
