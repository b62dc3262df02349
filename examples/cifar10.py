"""Trains a small SEW-ResNet on CIFAR-10. It is an ordinary module, and this an ordinary loop.

    python examples/cifar10.py DIR [--checkpoint FILE]

DIR is where torchvision keeps CIFAR-10, which `--download` fetches; or it holds the images as
train/<class>/* and test/<class>/*. With a checkpoint, a run that was stopped carries on after its
last whole epoch. `--spikingjelly` trains the same network in that library, compiled.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torchvision import datasets
from tqdm import tqdm

import spiking as sp

STEPS, BATCH = 4, 64


def load(folder: Path, train: bool, download: bool) -> tuple[Tensor, Tensor]:
    """The images as bytes, [n, 32, 32, 3], and their classes."""
    if (part := folder / ("train" if train else "test")).is_dir():
        found = datasets.ImageFolder(part)
        images = np.stack([np.asarray(image) for image, _ in found])
    else:
        found = datasets.CIFAR10(folder, train, download=download)
        images = found.data
    return torch.from_numpy(images), torch.tensor(found.targets)


def pictures(images: Tensor, *, augment: bool = False) -> Tensor:
    """As [batch, 3, 32, 32], with the channels last in memory; perhaps shifted and mirrored."""
    x = (images.float() - 120) / 64
    if augment:
        top, left = torch.randint(5, (2,)).tolist()
        x = nn.functional.pad(x, (0, 0, 2, 2, 2, 2))[:, top : top + 32, left : left + 32]
        x = torch.where(torch.rand(len(x), 1, 1, 1).to(x.device) < 0.5, x, x.flip(2))
    return x.contiguous().movedim(-1, 1)


def sequence(images: Tensor, *, augment: bool = False) -> Tensor:
    """The same picture in every step, [time, batch, 3, 32, 32]."""
    x = pictures(images, augment=augment).movedim(1, -1)
    return x.expand(STEPS, *x.shape).contiguous().movedim(-1, 2)


def in_spikingjelly(net: nn.Module) -> nn.Module:
    """With that library's multi-step layers in the place of each block, and the same weights."""
    from spikingjelly.activation_based import functional, layer, neuron, surrogate

    def translated(each: nn.Module) -> nn.Module:
        if not isinstance(each, sp.NeuronGroup):
            return layer.SeqToANNContainer(each)
        return neuron.LIFNode(
            2.0, False, surrogate_function=surrogate.ATan(), detach_reset=True, step_mode="m"
        )

    for parent in [*net.modules()]:
        for name, child in parent.named_children():
            if isinstance(child, sp.Block):
                setattr(parent, name, nn.Sequential(*map(translated, child)))
    compiled = torch.compile(net, dynamic=False)
    compiled.register_forward_hook(lambda *_: functional.reset_net(net))
    return compiled


@torch.no_grad()
def accuracy(net: nn.Module, images: Tensor, labels: Tensor) -> float:
    net.eval()
    answers = torch.cat([net(sequence(x)).mean(0).argmax(1) for x in images.split(50)])
    return (answers == labels).float().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DIR")
    parser.add_argument("--download", action="store_true")
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--width", type=int, default=16, help="the channels of the first stage")
    parser.add_argument("--checkpoint", type=Path, metavar="FILE")
    parser.add_argument("--spikingjelly", action="store_true")
    parser.add_argument("--quick", action="store_true", help="two batches an epoch")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()

    count = 2 * BATCH if args.quick else None
    train, test = (
        [x[:count].to(args.device) for x in load(args.data, part, args.download)]
        for part in (True, False)
    )
    torch.manual_seed(0)
    lif = sp.LIF(2.0, method="euler", surrogate=sp.ATan())
    net = sp.models.SEWResNet(10, depths=(1, 1, 1), width=args.width, small_images=True, neuron=lif)
    net = (in_spikingjelly(net) if args.spikingjelly else net).to(args.device)
    batches = len(train[0]) // BATCH
    optimiser = torch.optim.AdamW(net.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, args.epochs * batches)

    parts: dict[str, Any] = {"net": net, "optimiser": optimiser, "schedule": schedule}
    done, seconds = 0, 0.0
    if args.checkpoint and args.checkpoint.exists():
        saved = torch.load(args.checkpoint, args.device, weights_only=True)
        if saved["schedule"]["total_steps"] != args.epochs * batches:
            parser.error(f"{args.checkpoint} is of a run of another length; give the same --epochs")
        for name, part in parts.items():
            part.load_state_dict(saved[name])
        done, seconds = saved["done"], saved["seconds"]

    for epoch in range(done, args.epochs):
        torch.manual_seed(epoch)  # So a run that carries on sees the same batches.
        net.train()
        start, order = time.perf_counter(), torch.randperm(len(train[0]))[: batches * BATCH]
        for chosen in (bar := tqdm(order.split(BATCH), f"epoch {epoch + 1}", disable=None)):
            scores = net(sequence(train[0][chosen], augment=True)).mean(0)
            loss = nn.functional.cross_entropy(scores, train[1][chosen])
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            bar.set_postfix(loss=f"{loss.item():.2f}", refresh=False)
        seconds += time.perf_counter() - start
        print(f"epoch {epoch + 1}: {seconds:.0f} s so far", flush=True)
        if args.checkpoint:
            states = {name: part.state_dict() for name, part in parts.items()}
            draft = args.checkpoint.with_suffix(".part")  # A crash must not spoil the last one.
            torch.save({**states, "done": epoch + 1, "seconds": seconds}, draft)
            draft.replace(args.checkpoint)
    print(f"test accuracy: {100 * accuracy(net, *test):.2f} %, after {seconds:.0f} s of training")


if __name__ == "__main__":
    main()
