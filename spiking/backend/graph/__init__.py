"""The graph of one time step: its nodes, and the table of the operations that they apply."""
