"""Balance Gymnasium's CartPole with a spiking policy, learned by policy gradients.

The policy acts through a `Stream`, one step for each observation. To learn, the same module runs
again over the whole of those episodes, with gradients. It needs `pip install gymnasium`.
"""

import argparse

import gymnasium
import torch
from torch import Tensor, nn

import spiking as sp

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--device", default="cpu")
parser.add_argument("--quick", action="store_true", help="stop once episodes last 200 steps")
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()
torch.manual_seed(args.seed)

CARTS, DISCOUNT = 32, 0.99
#: The usual sizes of a cart's position and speed, and of its pole's angle and speed.
SCALE = torch.tensor([1.0, 0.5, 0.05, 0.5])

policy = sp.Block(nn.Linear(4, 128), sp.LIF(tau=2.0), nn.Linear(128, 2), sp.LI(tau=1.0))
stream = sp.Stream(policy.to(args.device))
optimiser = torch.optim.Adam(policy.parameters(), 5e-3)


def play(carts: int, seed: int, *, explore: bool) -> list[Tensor]:
    """One episode for each cart: what it saw, what it did and whether its pole was up, by step."""
    world = gymnasium.make_vec("CartPole-v1", carts)
    seen, up, history = world.reset(seed=seed)[0], torch.ones(carts, dtype=torch.bool), []
    stream.reset()
    while up.any():
        x = torch.from_numpy(seen) / SCALE
        logits = stream(x.to(args.device)).cpu()
        push = logits.softmax(1).multinomial(1)[:, 0] if explore else logits.argmax(1)
        history.append((x, push, up))
        seen, _, fallen, out_of_time, _ = world.step(push.numpy())
        up = up & ~torch.from_numpy(fallen | out_of_time)
    return [torch.stack(each).to(args.device) for each in zip(*history, strict=True)]


def learn(x: Tensor, push: Tensor, up: Tensor) -> None:
    """Make a push likelier if its pole then stayed up for longer than the others did."""
    steps_left = up.flip(0).cumsum(0).flip(0)
    returns = 1 - DISCOUNT**steps_left
    advantage = (returns - returns.sum(1, keepdim=True) / up.sum(1, keepdim=True))[up]
    surprise = nn.functional.cross_entropy(policy(x)[up], push[up], reduction="none")
    optimiser.zero_grad()
    (surprise * advantage / (advantage.std() + 1e-6)).mean().backward()
    optimiser.step()


for update in range(1, 301):
    x, push, up = play(CARTS, 1000 * args.seed + update, explore=True)
    length = up.sum().item() / CARTS
    if update % 10 == 0:
        print(f"{update * CARTS:5d} episodes: {length:5.1f} steps")
    if length >= (200 if args.quick else 495):
        break
    learn(x, push, up)

lengths = play(100, 1000 * args.seed, explore=False)[2].sum(0).float()
print(f"Learned from {update * CARTS:,} episodes. In 100 new ones, of at most 500 steps,")
print(f"the pole is up for {lengths.mean():.1f} steps on average, {lengths.min():.0f} at least.")
