"""Buffers of ranks and masks that survive `torch.optim.swa_utils.AveragedModel`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

_SAME_KIND = (Tensor.detach, Tensor.to, Tensor.cpu, Tensor.cuda)
_SUBTRACTION = (Tensor.sub, Tensor.__sub__)


class WholeNumbers(Tensor):
    """What a copy of a connection, which is what gets averaged, has for its ranks and its mask.

    With `use_buffers=True` all buffers are averaged in floating point and copied back. PyTorch
    truncates then, so that rank 5 becomes 4.9999995 and then 4, and it cannot subtract masks at
    all. This tensor rounds, and subtracts. Whatever is computed from it is a plain tensor.
    """

    @classmethod
    def __torch_function__(
        cls,
        function: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        if function is Tensor.copy_ and isinstance(args[0], cls) and args[1].is_floating_point():
            args = (args[0], args[1].round(), *args[2:])
        elif function in _SUBTRACTION and all(getattr(x, "dtype", 0) is torch.bool for x in args):
            args = [x.char() for x in args]
        result = super().__torch_function__(function, (cls,), args, kwargs)
        if not isinstance(result, cls) or result is (args or [None])[0]:
            return result
        keeps = function in _SAME_KIND and not result.is_floating_point()
        return result if keeps else result.as_subclass(Tensor)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Files hold plain tensors."""
        return self.as_subclass(Tensor).__reduce_ex__(protocol)
