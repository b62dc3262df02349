"""A program that is bound to memory once, and from then on is a flat list of launches."""

from collections.abc import Callable, Mapping
from functools import partial

import torch
from torch import Tensor

from spiking.backend.describe.lazy_decay import unscaled
from spiking.backend.graph.nodes import Carry, Node
from spiking.backend.graph.operations import LATE, STATISTIC
from spiking.backend.run import noise
from spiking.backend.run.fused import Fused
from spiking.backend.run.program import Feed, Program, Stage
from spiking.backend.run.reference import Carried, Span, Values
from spiking.backend.run.target import Binding
from spiking.backend.shapes import concrete

Launch = Callable[[], object]


class Replay:
    """Runs `span.steps` further steps each time it is launched, without gradients.

    The first launch binds each stage to what the stages before it have made, in whatever order that
    has in memory, and notes what it does. Later ones only repeat that. What is static, such as a
    transposed weight, is worked out only once; periodic functions are the caller's business.
    Learned tensors must have the dtype of the run.

    Attributes:
        inputs: By name, the tensors to fill before each launch, unless that is given their feeds.
        values: After a launch, these include the program's recordings. The next overwrites them.
    """

    def __init__(self, program: Program, start: Mapping[str, Tensor], span: Span) -> None:
        self._program, self._span = program, span
        self._launches: list[Launch] = []
        self._carried: Carried = {}
        self._bindings: list[Binding] = []
        with torch.inference_mode(False), torch.no_grad():
            self.values = program.statics.values({}, span, start)
            given = {x for stage in program.stages for x in stage.part.sequences}
            self.values |= {x: self._sequence(x).fill_(1) for x in given if x.op is LATE}
            self.values |= {x: self._sequence(x) for x in (*program.inputs, *program.noise)}
            for carry in program.learned:  # With its mask applied, it can learn where it is.
                home, value = self._home(carry), self.values[carry.initial]
                if value.data_ptr() != home.data_ptr():
                    home.copy_(value)
        self.inputs = {node.options["name"]: self.values[node] for node in program.inputs}
        learned = {carry.name: self._home(carry) for carry in program.learned}
        self._start = program.starting_values(self.values, {**start, **learned})
        self._bound = False

    @torch.no_grad()
    def restart(self, start: Mapping[str, Tensor]) -> None:
        """Go on from another state."""
        carried = self._program.starting_values(self.values, start)
        for carry in self._program.learned:
            del carried[carry.name]
        self._start |= carried
        self._carried |= carried
        for binding in self._bindings:
            binding.restart(carried)

    def release(self) -> None:
        """Let others have the kernels' working memory, and with it their mirrors of the weights."""
        while self._bindings:
            self._bindings.pop().release()

    def launch(self, feeds: Mapping[str, Feed] | None = None) -> None:
        if self._program.noise:  # Random numbers are drawn in the same order as in a run.
            for node, x in noise.draw(self._program.noise, self._span).items():
                self.values[node].copy_(x)
        for name, feed in feeds.items() if feeds else ():
            x = feed(range(self._span.steps)) if callable(feed) else feed
            self.inputs[name].copy_(x.detach())
        if not self._bound:
            with torch.inference_mode(False), torch.no_grad():
                self._bind()
            return
        for launch in self._launches:
            launch()

    def state(self) -> Carried:
        """A copy of the carries, apart from those that are learned."""
        carried = dict(self._carried)
        for binding in self._bindings:
            carried |= binding.finals()
        own = self._program.graph.tensors
        with torch.inference_mode(False), torch.no_grad():
            return unscaled({name: x.clone() for name, x in carried.items() if name not in own})

    def _sequence(self, node: Node) -> Tensor:
        steps, batch, dtype, device, _ = self._span
        return torch.empty(steps, *concrete(node.shape, batch), dtype=dtype, device=device)

    def _do(self, launch: Launch) -> None:
        launch()
        self._launches.append(launch)

    def _bind(self) -> None:
        program, self._launches = self._program, []
        self._carried = dict(self._start)
        self.release()
        for stage in program.stages:
            # The statistics of batch norm are static only within one launch.
            is_steady = not any(node.op is STATISTIC for node in stage.part.statics)
            binding = None
            if isinstance(stage, Fused) and is_steady:
                binding = stage.bind(self.values, self._carried, self._span)
            if binding:
                self._add_kernel(binding)
            else:
                self._add_call(stage)
            for carry in (each for each in stage.part.carries if each in program.learned):
                self._add_learned(carry, binding.finals if binding else lambda: self._carried)
        self._bound = True

    def _add_kernel(self, binding: Binding) -> None:
        self._bindings.append(binding)
        binding.launch()
        for node, copy in binding.inputs().items():
            if node.varying and self.values[node].data_ptr() != copy.data_ptr():
                self._launches.append(partial(copy.copy_, self.values[node]))
        self._launches.append(binding.launch)
        self.values |= binding.outputs

    def _add_call(self, stage: Stage) -> None:
        """A stage that makes new tensors has them copied to where its readers are bound."""

        def results() -> Values:
            values = dict(self.values)
            stage.run(values, self._carried, self._span)
            return {node: x for node, x in values.items() if x is not self.values.get(node)}

        outputs = {node: x.clone() for node, x in results().items()}
        self.values |= outputs

        @torch.no_grad()
        def launch() -> None:
            for node, x in results().items():
                outputs[node].copy_(x)

        self._launches.append(launch)

    def _home(self, carry: Carry) -> Tensor:
        return self._program.graph.tensors[carry.name]().detach()

    def _add_learned(self, carry: Carry, finals: Callable[[], Carried]) -> None:
        """After each launch, the network's own tensor has what was learned."""
        home, name = self._home(carry), carry.name
        if finals()[name].data_ptr() == home.data_ptr():
            self._launches.append(partial(torch.autograd.graph.increment_version, home))
        else:
            self._do(lambda: home.copy_(finals()[name]))
