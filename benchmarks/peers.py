"""The gradient workloads in the other libraries, each in its best form.

Products with the layer before are hoisted out of the time loop, and sequences are unbound rather
than indexed. A compiled form passes blocks of unrolled steps through `torch.compile`.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import conv2d, linear, max_pool2d

from benchmarks.harness import Job
from benchmarks.problems import DECAY, THRESHOLD, Problem

#: From currents [time, batch, n] and voltages, to spikes and voltages.
Neurons = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
_BLOCK = 25


def _spikingjelly(multi_step: bool) -> Neurons:
    from spikingjelly.activation_based import neuron, surrogate

    node = neuron.LIFNode(
        tau=1 / (1 - DECAY),
        decay_input=False,
        v_threshold=THRESHOLD,
        surrogate_function=surrogate.SuperSpike(1.0),
        detach_reset=True,
        step_mode="m" if multi_step else "s",
    )
    forward = (
        node.multi_step_functional_forward if multi_step else node.single_step_functional_forward
    )

    def neurons(x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        (spikes,), (v,) = forward((x,), (v,))
        return spikes, v

    return neurons


def _snntorch() -> Neurons:
    import snntorch
    from snntorch import surrogate

    return snntorch.Leaky(
        DECAY, THRESHOLD, spike_grad=surrogate.fast_sigmoid(1.0), reset_mechanism="zero"
    )


def _norse() -> Neurons:
    from norse.torch.functional import lif_box, reset

    parameters = lif_box.LIFBoxParameters(
        tau_mem_inv=torch.tensor(1000 * (1 - DECAY)),
        v_th=torch.tensor(THRESHOLD),
        alpha=torch.tensor(1.0),
        reset_method=lambda z, *others: reset.reset_value(z.detach(), *others),
    )

    def neurons(x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        state = lif_box.LIFBoxFeedForwardState(v)
        spikes, state = lif_box.lif_box_feed_forward_step(x, state, parameters)
        return spikes, state.v

    return neurons


def _one_step(library: str) -> Neurons:
    makers = {"SpikingJelly": lambda: _spikingjelly(False), "snnTorch": _snntorch, "Norse": _norse}
    return makers[library]()


def _block(library: str, recurrent: bool) -> Callable[..., tuple[Tensor, Tensor, Tensor]]:
    """A function that runs some steps, and returns their spikes, voltages and last spikes."""
    if library == "SpikingJelly" and not recurrent:
        all_steps = _spikingjelly(multi_step=True)
        return lambda x, v, last, weight: (*all_steps(x, v), last)
    one_step = _one_step(library)

    def steps(x: Tensor, v: Tensor, last: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        spikes = []
        for current in x.unbind(0):
            last, v = one_step(torch.addmm(current, last, weight.T) if recurrent else current, v)
            spikes.append(last)
        return torch.stack(spikes), v, last

    return steps


def _currents(x: Tensor, weight: Tensor) -> Tensor:
    """For all steps at once. Frames are [height, width, channels], as that is the fastest."""
    if x.ndim == 3:
        return linear(x, weight)
    frames = x.flatten(0, 1).permute(0, 3, 1, 2)
    frames = max_pool2d(frames, 2) if frames.shape[1] > 1 else frames
    if weight.ndim == 2:
        return linear(frames.flatten(1), weight).unflatten(0, x.shape[:2])
    y = conv2d(frames, weight.to(memory_format=torch.channels_last), padding=1)
    return y.permute(0, 2, 3, 1).unflatten(0, x.shape[:2])


def torch_job(task: Problem, library: str, *, compiled: bool) -> Job:
    """One forward and backward pass in SpikingJelly, snnTorch or Norse."""
    loops = [task.recurrent, *[None] * (len(task.weights) - 1)]
    blocks = [_block(library, loop is not None) for loop in loops]
    if compiled:
        torch._dynamo.config.recompile_limit = 64
        blocks = [torch.compile(block, dynamic=False) for block in blocks]
    length = _BLOCK if compiled and len(task.x) > 30 else len(task.x)

    def scaled(weight: Tensor | None) -> Tensor | None:
        """Norse scales its input by dt / tau, which the weights make up for at next to no cost."""
        return weight / (1 - DECAY) if library == "Norse" and weight is not None else weight

    def run() -> dict[str, Tensor]:
        pieces = [task.x.movedim(2, -1)]
        for block, weight, loop in zip(blocks, task.weights, map(scaled, loops), strict=True):
            x = _currents(torch.cat(pieces) if len(pieces) > 1 else pieces[0], scaled(weight))
            v, last, pieces = x.new_zeros(x.shape[1:]), x.new_zeros(x.shape[1:]), []
            for currents in x.split(length) if length < len(x) else [x]:
                spikes, v, last = block(currents, v, last, loop)
                pieces.append(spikes)
        return task.answer(sum(piece.sum(0) for piece in pieces) / len(task.x))

    return run


def torch_stream(task: Problem, library: str, *, compiled: bool) -> Job:
    """One step a call, without gradients."""
    layers = [_one_step(library) for _ in task.weights]
    weights = [x.detach() / (1 - DECAY if library == "Norse" else 1) for x in task.weights]

    def step(x: Tensor, *voltages: Tensor) -> tuple[Tensor, ...]:
        after = []
        for neurons, weight, v in zip(layers, weights, voltages, strict=True):
            x, v = neurons(linear(x, weight), v)
            after.append(v)
        return x, *after

    step, steps = torch.compile(step, dynamic=False) if compiled else step, task.x.unbind(0)

    @torch.no_grad()
    def run() -> dict[str, Tensor]:
        voltages, spikes = [x.new_zeros(1, len(x)) for x in weights], []
        for x in steps:
            fired, *voltages = step(x, *voltages)
            spikes.append(fired)
        return {"spikes": torch.cat(spikes)}

    return run


def jax_job(task: Problem) -> Job:
    """The same as a plain `lax.scan`, under `jit`."""
    import jax
    import jax.numpy as jnp

    x, target = jnp.asarray(task.x.movedim(2, -1).numpy()), jnp.asarray(task.target.numpy())
    parameters = [jnp.asarray(each.detach().numpy()) for each in task.parameters]

    @jax.custom_jvp
    def spike(x: Any) -> Any:
        return (x >= 0).astype(x.dtype)

    spike.defjvp(lambda x, dx: (spike(x[0]), dx[0] / (1 + jnp.abs(x[0])) ** 2))

    def layer(currents: Any, recurrent: Any) -> Any:
        def step(carry: Any, current: Any) -> Any:
            v, last = carry
            v = v * DECAY + (current if recurrent is None else current + last @ recurrent.T)
            spikes = spike(v - THRESHOLD)
            return (v * (1 - jax.lax.stop_gradient(spikes)), spikes), spikes

        return jax.lax.scan(step, (jnp.zeros_like(currents[0]),) * 2, currents)[1]

    def currents(x: Any, weight: Any) -> Any:
        if x.ndim == 3:
            return x @ weight.T
        frames, window = x.reshape(-1, *x.shape[2:]), (1, 2, 2, 1)
        if frames.shape[-1] > 1:
            frames = jax.lax.reduce_window(frames, -jnp.inf, jax.lax.max, window, window, "VALID")
        if weight.ndim == 2:
            return frames.transpose(0, 3, 1, 2).reshape(*x.shape[:2], -1) @ weight.T
        y = jax.lax.conv_general_dilated(
            frames, weight, (1, 1), "SAME", dimension_numbers=("NHWC", "OIHW", "NHWC")
        )
        return y.reshape(*x.shape[:2], *y.shape[1:])

    def loss(parameters: Any, x: Any) -> Any:
        for k, weight in enumerate(parameters[: len(task.weights)]):
            x = layer(currents(x, weight), None if k or task.recurrent is None else parameters[-1])
        return ((x.mean(0) - target) ** 2).mean(), x.mean(0)

    differentiate = jax.jit(jax.grad(loss, has_aux=True))

    def run() -> dict[str, Any]:
        gradients, rates = jax.block_until_ready(differentiate(parameters, x))
        return {"rates": rates, **{f"gradient {k}": each for k, each in enumerate(gradients)}}

    return run
