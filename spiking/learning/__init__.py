"""How networks learn: surrogate gradients, losses and plasticity."""
