"""Times the CPU's convolution beside PyTorch's, over layers and firing rates.

    python -m benchmarks.forms

Each cell is PyTorch's time as a multiple of ours, forwards and backwards with channels last. The
letters say which of the result (y), the weight's gradient (w) and the input's (x) were not dense.
"""

import time
from collections.abc import Callable

import torch
from torch import Tensor

from spiking.backend.cpu.launch.convolution import conv
from spiking.backend.cpu.launch.event_convolution import cheapest
from spiking.backend.cpu.launch.input_gradient import winograd_wins
from spiking.backend.graph.geometry import Window

#: Frames, their size, channels, filters, the kernel's size and its stride.
LAYERS = [
    (64, 64, 2, 32, 3, 1),
    (256, 14, 16, 32, 3, 1),
    (64, 32, 32, 32, 3, 1),
    (32, 32, 64, 64, 3, 1),
    (64, 32, 64, 128, 3, 2),
    (64, 32, 64, 128, 1, 2),
    (32, 16, 32, 64, 5, 1),
    (32, 32, 16, 64, 7, 2),
    (32, 8, 256, 256, 3, 1),
    (16, 4, 512, 512, 3, 1),
]
RATES = (0.02, 0.08, 0.16, 0.3, 0.5)


def cell(
    frames: int, size: int, channels: int, filters: int, k: int, stride: int, rate: float
) -> str:
    x = (torch.rand(frames, size, size, channels) < rate).float().movedim(-1, 1).requires_grad_()
    weight = torch.randn(filters, k, k, channels).movedim(-1, 1).requires_grad_()
    options = {"stride": stride, "padding": k // 2}
    gradient = torch.randn_like(torch.conv2d(x, weight, **options))

    def seconds(function: Callable[..., Tensor]) -> float:
        start = time.perf_counter()
        torch.autograd.grad(function(x, weight, **options), (x, weight), gradient)
        return time.perf_counter() - start

    turns = [(seconds(torch.conv2d), seconds(conv)) for _ in range(6)]
    theirs, ours = map(min, zip(*turns, strict=True))
    window = Window.of(x.shape[1:], gradient.shape[1:], k, **options)
    given = frames, int(x.count_nonzero()), weight, window
    letters = "y" * bool(cheapest(*given, backwards=False)) + "w" * bool(
        cheapest(*given, backwards=True)
    )
    letters += "x" * winograd_wins(frames, weight, window)
    return f"{theirs / ours:.1f} {letters}".strip()


def main() -> None:
    print("| Layer | " + " | ".join(f"{100 * rate:.0f} %" for rate in RATES) + " |")
    print("|---" * (1 + len(RATES)) + "|")
    for layer in LAYERS:
        _, size, channels, filters, k, stride = layer
        name = f"{channels}→{filters} on {size}×{size}, {k}×{k}" + f", stride {stride}" * (
            stride > 1
        )
        print(f"| {name} | " + " | ".join(cell(*layer, rate) for rate in RATES) + " |", flush=True)


if __name__ == "__main__":
    main()
