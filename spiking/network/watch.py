"""Noticing, within a microsecond or two, that a module's tensors are no longer what they were."""

import functools
from collections.abc import Iterable
from itertools import chain
from operator import attrgetter

from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_post_hook

_VERSION = attrgetter("_version")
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
        self._held = [table.values() for table in tables]
        own = [x for x in chain(*self._held) if x is not None]
        self._tensors = list({id(x): x for x in (*own, *others) if not x.is_inference()}.values())
        # While these live, no new tensor can come to have the address of an old one.
        self._memory = [x.detach() for x in self._tensors]
        self._places = self._current_places()
        self.accept()

    def accept(self) -> None:
        """Take their values as they are now."""
        self._versions = [*map(_VERSION, self._tensors)]

    def is_current(self) -> bool:
        unchanged = self._versions == [*map(_VERSION, self._tensors)]
        return unchanged and self._places == self._current_places()

    def _current_places(self) -> list[int]:
        return [
            _optimiser_steps,
            *map(id, chain(*self._held)),
            *map(Tensor.data_ptr, self._tensors),
        ]
