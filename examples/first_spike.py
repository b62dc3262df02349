"""Learn two convolutional layers from MNIST by STDP, without labels (Kheradpisheh et al., 2018).

A linear classifier then reads their spikes. With --reward, a third spiking layer learns the answer
instead, and is only told whether it was right (Mozafari et al., 2019).
"""

import argparse
import time

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torchvision.datasets import MNIST
from torchvision.utils import make_grid
from tqdm import tqdm, trange

import spiking as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", help="the folder that holds MNIST/raw")
parser.add_argument("--download", action="store_true", help="fetch MNIST if it is missing")
parser.add_argument("--reward", action="store_true", help="learn the answer from reward alone")
parser.add_argument("--validate", action="store_true", help="score on held-out training digits")
parser.add_argument("--out", default="features.png", help="where to draw the features")
parser.add_argument("--device", default="cpu")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--quick", action="store_true", help="1,200 digits")
args = parser.parse_args()
torch.manual_seed(args.seed)

train, test = (MNIST(args.data, train=each, download=args.download) for each in (True, False))
images, labels, test_images, test_labels = train.data, train.targets, test.data, test.targets
if args.validate:
    (images, test_images), (labels, test_labels) = images.split(50_000), labels.split(50_000)
if args.quick:
    images, labels = images[:1000], labels[:1000]
    test_images, test_labels = test_images[:200], test_labels[:200]
STEPS, WEIGHTS = 15, sp.random.normal(0.8, 0.05)
retina = sp.DifferenceOfGaussians(threshold=0.2, radius=8)


def contrast(images: Tensor) -> Tensor:
    return retina(images[:, None].to(args.device) / 255)


@torch.no_grad()
def learn(conv: sp.Conv, winners: int, radius: int) -> None:
    """Lets the maps of a layer compete for one digit at a time, and then takes the rule away."""
    net.inhibition = sp.WinnerTakeAll(conv.post_assembly, 1e6, axis=0)
    net.winners = sp.KWinners(conv.post_assembly, winners, radius=radius)
    net.rule = sp.OrderSTDP(conv, winners=net.winners)
    net.to(args.device)
    for batch in tqdm(images[:6000].tensor_split(12), conv.path):
        for x in contrast(batch).split(1):
            net.run(x, steps=STEPS)
        net.rule.a_post = min(2 * net.rule.a_post, 0.15)
        net.rule.a_pre = 0.75 * net.rule.a_post
    del net.rule, net.winners, net.inhibition


start = time.perf_counter()
net = sp.Network()
net.input = sp.Input((2, 28, 28), sp.RankOrder())
net.edges = sp.NeuronGroup((32, 28, 28), sp.FireOnce(10.0))
net.conv1 = sp.Conv(net.input, net.edges, 5, padding=2, weight=WEIGHTS)
learn(net.conv1, winners=5, radius=2)

net.pooled = sp.NeuronGroup((32, 14, 14), sp.FireOnce(0.5))
net.pool = sp.Pool(net.edges, net.pooled, 2)
net.parts = sp.NeuronGroup((150, 15, 15), sp.FireOnce(1.0))
net.conv2 = sp.Conv(net.pooled, net.parts, 2, padding=1, weight=WEIGHTS)
net.sparsity = sp.WinnerTakeAll(net.pooled, 1e6, axis=0)  # It learns from the earliest edges only.
learn(net.conv2, winners=8, radius=1)
del net.sparsity
net.readout = sp.Readout(net.parts, "sum")
print(f"Learned both layers in {time.perf_counter() - start:.0f} s")


def draw() -> None:
    """Shows bright contrast in red and dark in blue. A part is the sum of the edges it prefers."""
    edges, parts = net.conv1.weight.detach().cpu(), net.conv2.weight.detach().cpu()
    edges = edges[:, :1] - edges[:, 1:]
    parts = nn.functional.conv_transpose2d(parts**4, edges, stride=2)
    figure, axes = plt.subplots(1, 2, figsize=(9, 4), width_ratios=(1, 3), layout="constrained")
    for ax, maps, columns, title in zip(
        axes, (edges, parts), (4, 15), ("First", "Second"), strict=True
    ):
        maps = maps / maps.abs().amax((1, 2, 3), keepdim=True)
        grid = make_grid(maps, columns, 1, pad_value=torch.nan)[0]
        ax.imshow(grid.numpy(), "coolwarm", vmin=-1, vmax=1)
        ax.set_title(f"{title} layer: {len(maps)} maps")
        ax.axis("off")
    figure.savefig(args.out)


@torch.no_grad()
def features(images: Tensor) -> Tensor:
    """For each map of the second layer, in which squares of 2 by 2 neurons it fired."""
    fired = (net(contrast(batch), steps=STEPS) for batch in tqdm(images.split(8), "features"))
    return torch.cat([nn.functional.max_pool2d(x, 2).flatten(1).bool() for x in fired])


def by_regression(x: Tensor, y: Tensor, test_x: Tensor, epochs: int = 8) -> Tensor:
    mean = sum(batch.sum(0) for batch in x.split(1000)) / len(x)
    linear = nn.Linear(x.shape[1], 10, device=x.device)
    optimiser = torch.optim.AdamW(linear.parameters(), weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-3, epochs * len(x) // 100)
    for _ in trange(epochs, desc="classifier"):
        for batch in torch.randperm(len(x)).split(100):
            optimiser.zero_grad()
            logits = linear(x[batch].float() - mean)
            nn.functional.cross_entropy(logits, y[batch], label_smoothing=0.02).backward()
            optimiser.step()
            schedule.step()
    return linear(test_x.float() - mean).argmax(1)


@torch.no_grad()
def by_reward(x: Tensor, y: Tensor, test_x: Tensor, epochs: int = 12) -> Tensor:
    """Twenty neurons stand for each digit. The most strongly driven one answers, and learns."""
    digits = torch.arange(200, device=x.device) % 10
    top = sp.Network()
    top.features, top.reward = sp.Input(x.shape[1]), sp.Input(len(digits))
    top.answers = sp.NeuronGroup(len(digits), sp.FireOnce(0.0))
    top.fc = sp.Dense(top.features, top.answers, WEIGHTS)
    top.choice = sp.KWinners(top.answers)
    top.rule = sp.OrderSTDP(
        top.fc, winners=top.choice, reward=top.reward, w_min=0.2, w_max=0.8, soft_bounds=False
    )
    top.readout = sp.Readout(top.choice, "sum")
    top.to(x.device)

    def ask(x: Tensor, reward: Tensor) -> Tensor:
        return digits[top({"features": x[None].float(), "reward": reward[None]}).argmax(1)]

    expected = 0.1
    for epoch in trange(epochs, desc="reward"):
        top.rule.a_post, top.rule.a_pre = 0.04 * 0.85**epoch, 0.03 * 0.85**epoch
        for batch in torch.randperm(len(x)).split(64):
            # What each answer would earn, beyond the usual. Only the one that is given counts.
            earned = (digits == y[batch, None]).float() - expected
            expected += 0.01 * (
                (ask(x[batch], earned) == y[batch]).float().mean().item() - expected
            )
    top.eval()
    return ask(test_x, torch.zeros(len(test_x), len(digits), device=x.device))


draw()
answer = by_reward if args.reward else by_regression
guesses = answer(features(images), labels.to(args.device), features(test_images)).cpu()
accuracy = 100 * (guesses == test_labels).float().mean()
print(f"{'Held-out' if args.validate else 'Test'} accuracy: {accuracy:.2f} %")
