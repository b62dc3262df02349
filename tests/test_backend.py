"""The public calls of `Backend`, on both engines."""

import pytest
import torch
from helpers import agree, classifier, close, column, spikes

import spiking as sp


class Custom(sp.Assembly):
    def __init__(self, build):
        super().__init__()
        self.build = build


def graph(build, engine="auto", size=1):
    net = sp.Network(engine=engine)
    net.x, net.mine = sp.Input(size), Custom(build)
    return net.double()


def test_a_name_reads_the_old_value_and_updated_the_new(engine):
    def build(backend):
        backend.add_variable("total", (sp.BATCH, 1), value=10.0)
        backend.add_operation(["early", "var_mult", "total[updated]", 1])
        backend.add_operation(["total", "add", "total", "x.spikes"])
        backend.add_operation(["late", "var_mult", "total", 1])

    result = graph(build, engine).run(column(1, 2), record=["early", "late", "total"])
    close(result["early"], column(11, 13))
    close(result["late"], column(10, 11))
    close(result["total"], column(11, 13))


def test_a_temporary_can_be_written_again(engine):
    def build(backend):
        backend.add_operation(["t", "add", "x.spikes", 1])
        backend.add_operation(["first", "var_mult", "t", 2])
        backend.add_operation(["t", "var_mult", "t", 10])
        backend.add_operation(["second", "var_mult", "t", 2])

    result = graph(build, engine).run(column(1), record=["first", "second"])
    assert (result["first"].item(), result["second"].item()) == (4, 40)


def test_variables_that_swap_and_chain(engine):
    def build(backend):
        for name, value in (("a", 1.0), ("b", 2.0), ("c", 0.0)):
            backend.add_variable(name, (sp.BATCH, 1), value)
        backend.add_operation(["a", "assign", "b"])
        backend.add_operation(["b", "assign", "a"])
        backend.add_operation(["c", "add", "c", "a"])
        backend.add_operation(["c", "var_mult", "c[updated]", 2])

    result = graph(build, engine).run(column(0, 0, 0), record=["a", "c"])
    close(result["a"], column(2, 1, 2))
    close(result["c"], column(2, 8, 18))


def test_shared_state_and_shapes(engine):
    shapes = {}

    def build(backend):
        backend.add_variable("pairs", (3, 3))
        backend.add_variable("clock", ())
        backend.add_operation(["outer", "mat_mult_pre", "x.spikes", "x.spikes"])
        backend.add_operation(["pairs", "add", "pairs", "outer"])
        backend.write("clock", backend.read("clock") + backend.dt)
        shapes.update({k: backend.variables[k].shape for k in ("x.spikes", "outer", "clock")})
        assert backend._variables["pairs[updated]"].shape == (3, 3)
        with pytest.raises(TypeError):
            backend.variables["new"] = None

    x = spikes(5, 4, 3)
    state = graph(build, engine, 3).run(x).state
    assert shapes == {"x.spikes": (sp.BATCH, 3), "outer": (3, 3), "clock": ()}
    close(state["pairs"], torch.einsum("tbi,tbj->ij", x, x))
    assert state["clock"] == 5


def test_a_standalone_function_is_called_once_a_step_and_steps_only_its_part():
    calls = []

    def build(backend):
        backend.register_standalone("y", lambda v, k: calls.append(1) or v * k, ["out.v", 3])

    net = classifier()
    net.mine = Custom(build)
    result = net.run(spikes(7, 2, 6), record=["y", "out.v"])
    assert len(calls) == 7
    close(result["y"][1:], 3 * result["out.v"][:-1])
    [stepped] = [line for line in net.explain().splitlines() if "stepped" in line]
    assert stepped.startswith("mine: stepped in PyTorch, because")
    agree(net, spikes(7, 2, 6), engine="auto", record="y")


@pytest.mark.parametrize("engine", ["reference", "auto"])
def test_a_function_without_output_ends_the_step_and_may_work_in_place(engine):
    seen = []

    def cap(total):
        seen.append(total.item())
        total.clamp_(max=2.5)

    def build(backend):
        backend.add_variable("total", (sp.BATCH, 1))
        backend.register_standalone(None, cap, ["total"])
        backend.add_operation(["total", "add", "total", "x.spikes"])

    result = graph(build, engine).run(column(1, 1, 1, 1), record="total")
    assert seen == [1, 2, 3, 3.5]
    close(result["total"], column(1, 2, 2.5, 2.5))


def test_a_function_of_another_shape_must_declare_it():
    def build(shape):
        return lambda backend: backend.register_standalone(
            "y", lambda x: x[:, :2], ["x.spikes"], shape=shape
        )

    x = spikes(2, 2, 3)
    close(graph(build((sp.BATCH, 2)), size=3).run(x, record="y")["y"], x[..., :2])
    with pytest.raises(sp.GraphError, match=r"'y' for 'mine'.*pass shape="):
        graph(build(None), size=3).run(x, record="y")


def test_a_users_connection(engine):
    class Scale(sp.Connection):
        def __init__(self, pre, post):
            super().__init__(pre, post, delay=1)
            self.weight = torch.nn.Parameter(torch.tensor([3.0]))

        def build(self, backend):
            names = self.get_input_name(), self.get_weight_name()
            backend.add_operation([self.get_output_name(), "var_mult", *names])

    net = sp.Network(engine=engine)
    net.x, net.y = sp.Input(1), sp.NeuronGroup(1, sp.Rate())
    net.scale, net.readout = Scale(net.x, net.y), sp.Readout(net.y, "trace")
    y = net.double()(column(1, 2, 4))
    y.sum().backward()
    close(y, column(0, 3, 6))
    close(net.scale.weight.grad, [3])


def declare_and(*operations):
    def build(backend):
        backend.add_variable("v", (sp.BATCH, 3))
        backend.add_variable("shared", (2,))
        for operation in operations:
            backend.add_operation(operation)

    return build


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (declare_and(["y", "add", "x.spike", 1]), r"'add'.*of 'mine'.*did you mean 'x.spikes'"),
        (declare_and(["y", "plus", "v", 1]), r"'plus'.*of 'mine'.*no such operation"),
        (declare_and(["y", "add", "v"]), "takes 2 inputs, not 1"),
        (declare_and(["y", "add", "v", "shared"]), r"'add'.*'mine'.*\(BATCH, 3\) and \(2,\)"),
        (declare_and(["shared", "add", "v", 1]), r"'shared' has shape \(2,\)"),
        (declare_and(["y", "mat_mult_weight", "v", "shared"]), r"matrix of shape \(any, 3\)"),
        (declare_and(["y", "add", "v[updated]", 1]), r"'mine' reads 'v\[updated\]', but no op"),
        (declare_and(["v", "add", "v[updated]", 1]), "new value of v depends on itself"),
        (declare_and(["v[updated]", "add", "v", 1]), "cannot be a name"),
        (declare_and(["y", "add", "v", None]), "cannot be an operand"),
        (lambda b: b.add_variable("x.spikes", (3,)), "'x' already uses that name"),
        (lambda b: b.add_variable("y", (3, sp.BATCH)), "after an optional BATCH"),
        (lambda b: b.add_variable("y", (3,), torch.ones(2)), r"broadcasts to \(3,\)"),
        (lambda b: b.register_standalone(None, print, ["nothing"]), "no variable 'nothing'"),
    ],
)
def test_mistakes_name_the_operation_and_its_owner(build, message):
    with pytest.raises(sp.GraphError, match=message):
        graph(build, size=3).explain()


def test_one_owner_cannot_silently_discard_anothers_write():
    net = classifier()
    net.mine = Custom(lambda backend: backend.write("out.v", backend.read("out.v") / 2))
    with pytest.raises(sp.GraphError, match=r"discard what 'out' wrote.*latest"):
        net.explain()
