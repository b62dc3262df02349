"""Finds races within a Triton program, from its source alone.

It follows every path through a kernel and the routines that it calls. Any thread may have any
element, so a store and a load of one array, in either order, need a barrier between them.
"""

import ast
import inspect
import textwrap

from spiking.backend.cuda.library import edges, events, history

_ROUTINES = {
    name: ast.parse(textwrap.dedent(inspect.getsource(each.fn))).body[0]
    for module in (edges, events, history)
    for name, each in vars(module).items()
    if hasattr(each, "fn")
}
_ACCESSES = {"tl.load": "load", "tl.store": "store", "tl.atomic_add": "store"}


def races_in(text):
    """The arrays at which the kernel of that text has one."""
    [kernel] = ast.parse(text).body
    if isinstance(kernel, ast.Assign):
        kernel = _ROUTINES[kernel.value.id]
    walk = _Walk()
    walk.block(kernel.body, {x.arg: x.arg for x in kernel.args.args})
    return walk.races


def _array_of(address, arrays):
    """An address is an array plus offsets."""
    while isinstance(address, ast.BinOp):
        address = address.left
    return arrays.get(getattr(address, "id", None))


class _Walk:
    def __init__(self):
        self.races, self._since_barrier = set(), set()

    def block(self, statements, arrays):
        for each in statements:
            if isinstance(each, ast.For | ast.If):
                assert not each.orelse
                self._evaluate(each.iter if isinstance(each, ast.For) else each.test, arrays)
                for _ in range(3 if isinstance(each, ast.For) else 1):
                    skipped = set(self._since_barrier)
                    self.block(each.body, arrays)
                    self._since_barrier |= skipped
                continue
            self._evaluate(each.value, arrays)
            if isinstance(each, ast.Assign) and isinstance(each.targets[0], ast.Name):
                arrays[each.targets[0].id] = _array_of(each.value, arrays)

    def _evaluate(self, expression, arrays):
        for child in ast.iter_child_nodes(expression):
            self._evaluate(child, arrays)
        if not isinstance(expression, ast.Call):
            return
        function = ast.unparse(expression.func)
        if function == "tl.debug_barrier":
            self._since_barrier = set()
        elif kind := _ACCESSES.get(function):
            array = _array_of(expression.args[0], arrays)
            assert array, f"{ast.unparse(expression)} is of no known array"
            if (array, "store" if kind == "load" else "load") in self._since_barrier:
                self.races.add(array)
            self._since_barrier.add((array, kind))
        elif routine := _ROUTINES.get(function):
            pairs = zip(routine.args.args, expression.args, strict=True)
            self.block(routine.body, {name.arg: _array_of(x, arrays) for name, x in pairs})
