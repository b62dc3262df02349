"""Reading classes out of neurons that have learned without labels."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot


def assign_labels(counts: Tensor, labels: Tensor) -> Tensor:
    """For each neuron, the class to whose samples it responds most on average; -1 if it is silent.

    Args:
        counts: Spike counts, [samples, *shape], from training data.
        labels: Class numbers, [samples].
    """
    if counts.ndim < 2 or labels.shape != counts.shape[:1] or not len(labels):
        raise ValueError(
            "assign_labels takes counts [samples, neurons] and labels [samples], not "
            f"{list(counts.shape)} and {list(labels.shape)}"
        )
    if labels.is_floating_point() or labels.min() < 0:
        raise ValueError("labels must be class numbers: integers from 0 up")
    return _strongest(counts.flatten(1).T, labels).view(counts.shape[1:])


def vote(counts: Tensor, assignments: Tensor) -> Tensor:
    """For each sample, the class whose neurons fire most on average; -1 if none of them fires.

    Args:
        counts: Spike counts, [samples, *shape].
        assignments: From `assign_labels`.
    """
    if counts.ndim < 2 or counts.shape[1:] != assignments.shape:
        raise ValueError(
            "vote takes counts [samples, neurons] and assignments [neurons], not "
            f"{list(counts.shape)} and {list(assignments.shape)}"
        )
    return _strongest(counts.flatten(1), assignments.flatten())


def _strongest(counts: Tensor, classes: Tensor) -> Tensor:
    """For each row, the class whose columns have the highest mean. Class -1 does not take part."""
    dtype = torch.promote_types(counts.dtype, torch.float32)
    members = one_hot(classes.long() + 1, max(int(classes.max()), 0) + 2)[:, 1:].to(
        counts.device, dtype
    )
    best = (counts.detach().to(dtype) @ members / members.sum(0).clamp(min=1)).max(1)
    return best.indices.where(best.values > 0, -1)
