"""What batch norm needs of each channel of a sequence, [steps, batch, channels, ...]."""

from torch import Tensor

from spiking.backend.cpu.launch import workspace
from spiking.backend.cpu.launch.copies import channels_last, contiguous
from spiking.backend.cpu.launch.threads import run_kernel, thread_count
from spiking.backend.cpu.library import channels as kernels
from spiking.backend.cpu.library.sizes import VECTOR_BYTES, pieces

#: The rows of a task. Its sums are short enough for float32.
_SHARE = 1024
#: The rows from which the mean is guessed.
_GUESSES = 32


def moments(x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance. One pass will do, as the sums are taken about a guessed mean."""
    flat = channels_last(x, 2).view(-1, x.shape[2])
    rows, channels = flat.shape
    pivot = flat[:: rows // _GUESSES | 1].mean(0)
    lanes = VECTOR_BYTES // x.itemsize
    sums = workspace.empty((pieces(rows, _SHARE), 2, pieces(channels, lanes) * lanes), x.dtype)
    run_kernel(
        kernels.sum_powers, x.dtype, thread_count(x.numel()),
        rows=rows, channels=channels, share=_SHARE, x=flat, pivot=pivot, sums=sums,
    )  # fmt: skip
    first, second = sums.mean(0).mul_(len(sums) / rows)[:, :channels]
    return pivot + first, second.addcmul(first, first, value=-1).clamp_(min=0)


def add_centred(total: Tensor, x: Tensor, mean: Tensor, slope: Tensor, constant: Tensor) -> Tensor:
    """See `Target`."""
    total, channels = channels_last(total, 2), x.shape[2]
    run_kernel(
        kernels.add_centred, x.dtype, thread_count(x.numel()),
        rows=x.numel() // channels, channels=channels, share=_SHARE, total=total,
        x=channels_last(x, 2), mean=contiguous(mean), slope=contiguous(slope),
        constant=contiguous(constant),
    )  # fmt: skip
    return total.movedim(-1, 2)
