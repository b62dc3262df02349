"""Noticing, within a microsecond or two, that a module's tensors are no longer what they were."""

import functools
from collections.abc import Iterable

from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_post_hook

_optimiser_steps = 0


@functools.cache
def _count_optimiser_steps() -> None:
    """Some optimisers change their parameters in ways that PyTorch does not count."""

    def count(*_: object) -> None:
        global _optimiser_steps
        _optimiser_steps += 1

    register_optimizer_step_post_hook(count)


class Watch:
    """Of the parameters and buffers of a module, and some other tensors.

    It sees them replaced, moved, changed in place or optimised, but not changed through `.data`.
    """

    def __init__(self, module: nn.Module, others: Iterable[Tensor]) -> None:
        _count_optimiser_steps()
        tables = [x for each in module.modules() for x in (each._parameters, each._buffers) if x]
        known = {id(x) for table in tables for x in table.values()}
        rest = [x for x in others if id(x) not in known and not x.is_inference()]
        self._groups = [*(table.values() for table in tables), rest]
        # While these live, no new tensor can come to have the address of an old one.
        self._memory = [x.detach() for group in self._groups for x in group if x is not None]
        self.accept()

    def accept(self) -> None:
        """Take the tensors as they are now."""
        self._seen = self._now()

    def is_current(self) -> bool:
        return self._seen == self._now()

    def _now(self) -> tuple[object, ...]:
        return _optimiser_steps, [
            (x._version, x.data_ptr()) for group in self._groups for x in group if x is not None
        ]
