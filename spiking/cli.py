"""The `spiking` command."""

import argparse
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import torch

import spiking as sp
from spiking import doctor
from spiking.demo import digits, gradient, report, unsupervised
from spiking.demo.digits import DemoError
from spiking.io.extras import optional

_SURROGATES = {
    kind.__name__.lower(): kind
    for kind in (sp.STBP, sp.STCA, sp.ATan, sp.Sigmoid, sp.SuperSpike, sp.Triangle)
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = _parser().parse_args(arguments)
    try:
        if args.command == "doctor":
            return 0 if doctor.report(timed=args.time) else 1
        _demo(args)
    except DemoError as error:
        print(f"spiking demo: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"spiking {args.command}: interrupted", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("spiking", description="Spiking neural networks for PyTorch.")
    parser.add_argument("--version", action="version", version=f"spiking {sp.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    about = "print versions and devices, and check each device's kernels against the reference"
    checks = commands.add_parser("doctor", help=about, description=about)
    checks.add_argument("--time", action="store_true", help="also time them against the reference")
    about = "train a spiking network on handwritten digits, and print its test accuracy"
    demo = commands.add_parser("demo", help=about, description=about, allow_abbrev=False)
    option = demo.add_argument
    option("--learning", choices=["gradient", "stdp"], default="gradient", help="default: gradient")
    option("--data", type=Path, metavar="DIR", help="use all of MNIST, from DIR/MNIST/raw")
    option("--download", action="store_true", help="fetch MNIST into DIR (default: ./data)")
    option("--surrogate", type=str.lower, choices=_SURROGATES, help="for gradients; default: stbp")
    option("--epochs", type=_count, help="default: 10, or 2 on all of MNIST; for STDP, 3 or 1")
    option("--device", default="cpu", help="such as cpu (the default) or cuda")
    option("--out", type=Path, metavar="DIR", help="write the trained network and a figure there")
    option("--seed", type=_seed, default=0, help="default: 0")
    return parser


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(text)


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**64:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2**64 - 1")
    return int(text)


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.ones(1, device=device).item()
    except Exception:  # Each kind of device is missing in a way of its own.
        raise DemoError(f"PyTorch finds no device {name!r} here; use --device cpu") from None
    return device


def _prepare(folder: Path) -> None:
    """Find out before training that the results can be written."""
    try:
        optional("matplotlib", "plot")
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (ImportError, OSError) as error:
        raise DemoError(f"cannot write to {folder}: {error}") from None


def _demo(args: argparse.Namespace) -> None:
    if args.learning == "stdp" and args.surrogate:
        raise DemoError("STDP uses no surrogate; leave out --surrogate or --learning")
    device = _device(args.device)
    if args.out:
        _prepare(args.out.expanduser())
    full = args.data is not None or args.download
    folder = (args.data or Path("data")).expanduser()
    train, test = digits.mnist(folder, download=args.download) if full else digits.load_digits()
    train, test = train.to(device), test.to(device)
    torch.manual_seed(args.seed)
    start = time.perf_counter()

    if args.learning == "stdp":
        print(
            f"Training 400 neurons by STDP on {len(train.labels):,} unlabelled digits.", flush=True
        )
        net, accuracy = unsupervised.train_and_test(train, test, args.epochs or (1 if full else 3))
    else:
        kind = _SURROGATES[args.surrogate or "stbp"]
        print(
            f"Training 784-400-10 by {kind.__name__} on {len(train.labels):,} digits.", flush=True
        )
        net, accuracy = gradient.train_and_test(
            train, test, kind(), args.epochs or (2 if full else 10)
        )
    seconds = time.perf_counter() - start
    print(f"Test accuracy: {100 * accuracy:.2f} % on {len(test.labels):,} digits ({seconds:.0f} s)")
    if args.out:
        steps = unsupervised.STEPS if args.learning == "stdp" else 5 * gradient.STEPS
        title = f"Learning by {args.learning}: {100 * accuracy:.1f} % of the test digits"
        try:
            report.write(net, test.images[0], steps, title, args.out.expanduser())
        except OSError as error:
            raise DemoError(f"cannot write to {args.out}: {error}") from None
        print(f"Wrote network.safetensors and figure.png to {args.out}")
