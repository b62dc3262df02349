"""Runs the body of a routine on stand-ins, and so writes its instructions where it is called.

Python itself executes each simple statement. Only those that steer, such as `if` and `for`, are
interpreted here, since both sides of a branch have to be written.
"""

import ast
import functools
import inspect
from collections.abc import Callable, Sequence
from types import CodeType
from typing import Any, TypeVar, cast

from spiking.backend.cpu.compiler.flow import (
    Junction,
    Loop,
    LoopHead,
    Variables,
    counting,
    either,
    fork,
)
from spiking.backend.cpu.compiler.ir import code
from spiking.backend.cpu.compiler.values import Value, largest, smallest

F = TypeVar("F", bound=Callable[..., Any])
_BUILT_IN = {"min": smallest, "max": largest, "_either": either, "_counting": counting}


def routine(function: F) -> F:
    """Make a function for kernels to call that may branch and loop. It is always inlined."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def inline(*args: Any, **kwargs: Any) -> Any:
        arguments = signature.bind(*args, **kwargs)
        arguments.apply_defaults()
        return _Call(function, arguments.arguments).result()

    return cast(F, inline)


class _WithoutTruthTests(ast.NodeTransformer):
    """Turns the expressions for which Python would ask a stand-in for its truth into calls."""

    def _either(self, condition: ast.expr, yes: ast.expr, no: ast.expr) -> ast.expr:
        nothing = ast.arguments([], [], None, [], [], None, [])
        sides = [ast.Lambda(nothing, side) for side in (yes, no)]
        return ast.Call(ast.Name("_either", ast.Load()), [condition, *sides], [])

    def visit_IfExp(self, node: ast.IfExp) -> ast.expr:
        return self._either(*map(self.visit, (node.test, node.body, node.orelse)))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if not isinstance(node.op, ast.Not):
            return self.generic_visit(node)
        return self._either(self.visit(node.operand), ast.Constant(False), ast.Constant(True))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        """Unlike Python's, these give a truth value rather than an operand."""
        both = isinstance(node.op, ast.And)
        result: ast.expr = ast.Constant(both)
        for operand in map(self.visit, reversed(node.values)):
            sides = result, ast.Constant(not both)
            result = self._either(operand, *(sides if both else reversed(sides)))
        return result

    def visit_For(self, node: ast.For) -> ast.AST:
        match node.iter:
            case ast.Call(func=ast.Name(id="range") as name):
                name.id = "_counting"
        return self.generic_visit(node)


@functools.lru_cache(256)
def _body(function: Callable[..., Any]) -> list[ast.stmt]:
    lines, first = inspect.getsourcelines(function)
    tree = ast.increment_lineno(ast.parse("".join(lines)), first - 1)
    [definition] = ast.fix_missing_locations(_WithoutTruthTests().visit(tree)).body
    return definition.body


@functools.lru_cache(4096)
def _compiled(node: ast.expr | ast.stmt, file: str) -> CodeType:
    """With its own file and line, so that a traceback leads to the source of the kernel."""
    if isinstance(node, ast.stmt):
        return compile(ast.Module([node], []), file, "exec")
    if isinstance(getattr(node, "ctx", None), ast.Store):  # The target of a `for`.
        assignment = ast.copy_location(ast.Assign([node], ast.Name("_item", ast.Load())), node)
        return _compiled(ast.fix_missing_locations(assignment), file)
    return compile(ast.Expression(node), file, "eval")


@functools.lru_cache(1024)
def _assigned(loop: ast.stmt) -> list[str]:
    """The names that a loop gives new values."""
    names = (node for node in ast.walk(loop) if isinstance(node, ast.Name))
    return sorted({name.id for name in names if isinstance(name.ctx, ast.Store)})


class _Call:
    """One call of a routine."""

    def __init__(self, function: Callable[..., Any], arguments: Variables) -> None:
        self._function = function
        # They share one dictionary with the globals, as only that is seen inside a comprehension.
        self._variables = {**function.__globals__, **_BUILT_IN, **arguments}
        self._end = Junction()
        #: For each enclosing loop, where `continue` and `break` lead.
        self._loops: list[tuple[Junction, Junction]] = []

    def result(self) -> Any:
        self._run(_body(self._function))
        self._end.arrive({"the result": None})
        return self._end.enter()["the result"]

    def _python(self, node: ast.expr | ast.stmt) -> Any:
        return eval(_compiled(node, self._function.__code__.co_filename), self._variables)

    def _run(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            if not code().block:
                return
            match statement:
                case ast.If():
                    self._if(statement)
                case ast.For():
                    self._for(statement)
                case ast.While():
                    self._while(statement)
                case ast.Continue():
                    self._loops[-1][0].arrive(self._variables)
                case ast.Break():
                    self._loops[-1][1].arrive(self._variables)
                case ast.Return(value):
                    self._end.arrive({"the result": self._python(value) if value else None})
                case _:
                    self._python(statement)

    def _if(self, statement: ast.If) -> None:
        condition = self._python(statement.test)
        if not isinstance(condition, Value):
            self._run(statement.body if condition else statement.orelse)
            return
        before, after = self._variables, Junction()
        for holds in fork(condition):
            self._variables = dict(before)
            self._run(statement.body if holds else statement.orelse)
            after.arrive(self._variables)
        self._variables = after.enter()

    def _for(self, statement: ast.For) -> None:
        items = self._python(statement.iter)
        if not isinstance(items, Loop):
            done = Junction()
            for item in items:
                if code().block:
                    self._assign(statement.target, item)
                    self._turn(statement.body, done)
            done.arrive(self._variables)
            self._variables = done.enter()
            return

        counter = f"the counter of line {statement.lineno}"
        head = LoopHead({**self._variables, counter: items.first}, [*_assigned(statement), counter])
        done, count = Junction(), head.variables[counter]
        for goes_on in fork(items.goes_on(count)):
            self._variables = dict(head.variables)
            if not goes_on:
                done.arrive(self._variables)
                continue
            self._assign(statement.target, items.item(count))
            self._turn(statement.body, done)
            if code().block:
                head.repeat({**self._variables, counter: items.advance(count)})
        self._variables = done.enter()

    def _while(self, statement: ast.While) -> None:
        head, done = LoopHead(self._variables, _assigned(statement)), Junction()
        self._variables = dict(head.variables)
        for goes_on in fork(self._python(statement.test)):
            self._variables = dict(head.variables)
            if goes_on:
                self._turn(statement.body, done)
                head.repeat(self._variables)
            else:
                done.arrive(self._variables)
        self._variables = done.enter()

    def _assign(self, target: ast.expr, item: Any) -> None:
        self._variables["_item"] = item
        self._python(target)
        del self._variables["_item"]

    def _turn(self, body: Sequence[ast.stmt], done: Junction) -> None:
        """The body of a loop, up to where it goes round again."""
        self._loops.append((again := Junction(), done))
        self._run(body)
        self._loops.pop()
        again.arrive(self._variables)
        self._variables = again.enter()
