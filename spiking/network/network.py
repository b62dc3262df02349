"""`Network`: the top assembly, which compiles and runs."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, ClassVar

import torch
from torch import Tensor

from spiking.backend.describe.compensation import horizon_of
from spiking.backend.internals import is_traced
from spiking.backend.run.explain import explain, manners
from spiking.backend.run.program import ENGINES, Program
from spiking.network import arguments, as_operator
from spiking.network.assembly import Assembly
from spiking.network.call import Options, call_for
from spiking.network.checks import require_choice, require_duration
from spiking.network.compiled import Compiled
from spiking.network.connection import Connection
from spiking.network.internal import Internal, internal
from spiking.network.manners import idle_manners
from spiking.network.numbered import Numbered, wants_operator
from spiking.network.scope import current_scope
from spiking.network.state import Result, State, names_in, require_state

_AT_REST = State({})


class Network(Assembly, Numbered):
    """A spiking network, as a `torch.nn.Module`. Times are in ms and rates in Hz.

    It compiles on first use, and again after its structure changes. Every call starts from rest
    unless it is given a `state`.

    Args:
        dt: The length of a step.
        engine: "reference" steps in plain PyTorch; "fused" uses generated kernels, or raises a
            `FusionError` that says why it cannot; "auto" fuses whatever it can.
        batch_first: Sequences are [batch, time, ...], in and out.
    """

    _anchor: Tensor
    #: Whether `forward` has kernels of its own for short runs, which never store their state.
    closes_short_runs: ClassVar[Internal[bool]] = False

    def __init__(self, dt: float = 1.0, *, engine: str = "auto", batch_first: bool = False) -> None:
        super().__init__()
        self.dt, self.engine, self.batch_first = dt, engine, batch_first
        # Follows .to(), so that a network without parameters has a dtype and a device too.
        self.register_buffer("_anchor", torch.empty(0), persistent=False)

    def forward(
        self,
        x: Any = None,
        *,
        steps: int | None = None,
        duration: float | None = None,
        state: State | None = None,
        batch_size: int | None = None,
        lengths: Any = None,
        recompute: bool = False,
    ) -> Any:
        """The `output` of `run`."""
        if state is None and wants_operator(self) and (ends := as_operator.paths_of_ends(self)):
            return as_operator.call(self, ends, x, steps, duration, batch_size, lengths, recompute)
        if self.closes_short_runs and state is None and not recompute:
            return self._run(x, steps, duration, None, (), batch_size, lengths, closed=True).output
        return self.run(
            x,
            steps=steps,
            duration=duration,
            state=state,
            batch_size=batch_size,
            lengths=lengths,
            recompute=recompute,
        ).output

    def run(
        self,
        x: Any = None,
        *,
        steps: int | None = None,
        duration: float | None = None,
        state: State | None = None,
        record: str | Iterable[str] = (),
        batch_size: int | None = None,
        lengths: Any = None,
        recompute: bool = False,
        record_events: str | Iterable[str] = (),
        eligibility: bool = False,
    ) -> Result:
        """Run the network.

        Args:
            x: A tensor or array, [time, batch, *shape], or [batch, *shape] for an input with an
                encoder. For several inputs, a dict by name.
            steps: The length of the run, if no input has a time axis.
            duration: The same in ms.
            state: Where to carry on from.
            record: The variables to return for every step, such as "hidden.v".
            batch_size: For a network without inputs; otherwise it has one sample.
            lengths: Each sample's steps before its padding. Readouts leave the padding out.
            recompute: Run each stretch of time again in the backward pass, so that the memory for
                training grows like the square root of the steps.
            record_events: As `record`, but each is a sparse tensor without gradients, whose memory
                follows the spikes. Its `indices()` are their steps, samples and coordinates.
            eligibility: The state also carries traces: the derivatives of each group's state by the
                weights that feed it. They outlast `state.detach()`, so the backward pass of the
                next run reaches through them into all that came before, in flat memory.
        """
        # A `Result` cannot pass through `torch.compile`, which is told to leave this call alone.
        run = torch.compiler.disable(self._run) if torch.compiler.is_compiling() else self._run
        given = x, steps, duration, state, record, batch_size, lengths, recompute, record_events
        return run(*given, eligibility=eligibility)

    def _run(
        self,
        x: Any,
        steps: int | None,
        duration: float | None,
        state: State | None,
        record: str | Iterable[str],
        batch_size: int | None,
        lengths: Any,
        recompute: bool = False,
        record_events: str | Iterable[str] = (),
        *,
        closed: bool = False,
        eligibility: bool = False,
    ) -> Result:
        require_state(state)
        names, events = names_in(record), names_in(record_events)
        if (scope := current_scope()) and (prefix := scope.prefix_for(self)) is not None:
            return scope.run(
                prefix, self, partial(Network.run, self), x,
                steps=steps, duration=duration, state=state, record=names,
                batch_size=batch_size, lengths=lengths, recompute=recompute,
                record_events=events or None, eligibility=eligibility or None,
            )  # fmt: skip
        state = _AT_REST if state is None else state
        options = Options(
            steps,
            duration,
            names,
            batch_size,
            lengths is not None,
            closed,
            events,
            bool(eligibility),
        )
        return call_for(self, x, state, options).run(x, state, lengths, recompute)

    flat_forward = internal(as_operator.flat_forward)
    flat_examples = internal(as_operator.flat_examples)

    def explain(self, *, record: str | Iterable[str] = (), operations: bool = True) -> str:
        """As text: the graph, how each part will run, and why any part is not fused.

        Args:
            record: As for `run`, since it can change what has to be computed.
            operations: List the operations of each part.
        """
        compiled = self.compiled_form()
        dtype, device = self.kind_of_run(compiled.parameters(), None)
        program = self._program_to_show(names_in(record))
        mode = "training" if self.training else "evaluation"
        setting = f"dt {self.dt:g} ms, engine {self.engine!r}, {dtype} on {device}, {mode} mode"
        head = f"{self._get_name()}: {setting}"
        return "\n".join(
            [head, *self.part_lines(program), *explain(program, operations=operations)]
        )

    @internal
    def part_lines(self, program: Program) -> list[str]:
        """For `explain`: what each part is, and which have no work in a program."""
        compiled, lines = self.compiled_form(), []
        for part in compiled.parts:
            if part is not self and (details := part.extra_repr()):
                delay = compiled.delays[part] if isinstance(part, Connection) else range(1)
                lines.append(f"    {part.path} = {part._get_name()}({details}){_lateness(delay)}")
        idle = idle_manners(compiled.parts, program, self._program_to_show)
        for manner in dict.fromkeys(idle.values()):
            lines += ["", f"{', '.join(path for path in idle if idle[path] == manner)}: {manner}"]
        return lines

    @internal
    def part_manners(self) -> dict[str, str]:
        """For the path of each part, how it runs, in a few words."""
        program = self._program_to_show(())
        idle = idle_manners(self.compiled_form().parts, program, self._program_to_show)
        return manners(program) | idle

    def _program_to_show(self, record: Sequence[str]) -> Program:
        """The program of a run, for reports. What cannot be fused is no error here."""
        compiled = self.compiled_form()
        dtype, device = self.kind_of_run(compiled.parameters(), None)
        engine = "auto" if self.engine == "fused" else self.engine
        return compiled.program(
            record, engine, arguments.working_dtype(dtype), device, horizon=horizon_of(1)
        )

    def extra_repr(self) -> str:
        return f"dt={self.dt}, engine={self.engine!r}" + ", batch_first=True" * self.batch_first

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "dt":
            require_duration(name, value)
        elif name == "engine":
            require_choice(name, value, ENGINES)
        if name in ("engine", "batch_first"):
            vars(self)[name] = value  # The graph does not depend on these.
        else:
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_compiled"}

    @internal
    def compiled_form(self, x: Any = None) -> Compiled:
        """The network as it is now, described for the backend; perhaps for the input x."""
        compiled = vars(self).get("_compiled")
        # A shallow copy, such as DataParallel makes, must not run on the original's tensors.
        traced = is_traced()
        if compiled is None or traced or compiled.parts[0] is not self or not compiled.is_current():
            dtype, device = self.kind_of_run(list(self.parameters()), x)
            like = torch.empty(0, dtype=arguments.working_dtype(dtype), device=device)
            compiled = Compiled(self, self.dt, like)
            # It holds tensors, which mean nothing outside a tracer or a block on the meta device.
            if not traced and not torch.empty(0).is_meta:
                vars(self)["_compiled"] = compiled
        return compiled

    @internal
    def kind_of_run(self, parameters: Sequence[Tensor], x: Any) -> tuple[torch.dtype, torch.device]:
        """A run has the dtype of the parameters; without any, the widest of network and input."""
        tensors = parameters
        if not tensors:
            given = x.values() if isinstance(x, Mapping) else [x]
            tensors = [self._anchor, *(each for each in given if torch.is_tensor(each))]
        dtypes = [dtype for dtype in {each.dtype for each in tensors} if dtype.is_floating_point]
        return reduce(torch.promote_types, dtypes or {self._anchor.dtype}), tensors[0].device


def _lateness(steps: range) -> str:
    first = f"{steps[0]} to " * (len(steps) > 1)
    return f", {first}{steps[-1]} step{'s' * (steps[-1] > 1)} late" if steps[-1] else ""
