"""Evaluates a .prb file, which is a small Python program, without running it.

Its syntax tree is walked here. It can reach plain data and the functions of ``prb_library``, and nothing else.
"""

import ast
import operator
import warnings
from collections import ChainMap
from collections.abc import Callable, Iterator, MutableMapping
from functools import partial
from typing import Any

import numpy as np

from .prb_library import Library, Refusal

Scope = MutableMapping[str, Any]
WHILE_STEPS = 50  # for each round, so that an endless loop is refused at once
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow, ast.BitOr: operator.or_,
    ast.BitAnd: operator.and_, ast.BitXor: operator.xor, ast.RShift: operator.rshift,
    ast.USub: operator.neg, ast.UAdd: operator.pos, ast.Not: operator.not_, ast.Invert: operator.invert,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt,
    ast.GtE: operator.ge, ast.Is: operator.is_, ast.IsNot: operator.is_not,
    ast.In: lambda item, items: item in items, ast.NotIn: lambda item, items: item not in items,
}  # fmt: skip


class _Jump(Exception):
    """A break, continue or return, with its value."""


def evaluate(text: str) -> dict[str, Any]:
    """The names that the program sets, or a ValueError that starts with the line that was refused."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            tree = ast.parse(text)
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise ValueError(f"line {getattr(error, 'lineno', None) or 1}: {getattr(error, 'msg', error)}") from None
        walker = _Walker()
        names = {"__name__": "probe"}
        try:
            walker.run(tree.body, names)
            walker.library.weigh(names.get("channel_groups"))
        except Exception as error:  # whatever the program would have raised
            cause = error if isinstance(error, Refusal) else f"{type(error).__name__}: {str(error)[:100]}"
            raise ValueError(f"line {walker.line}: {cause}") from None
    return names


class _Walker:
    def __init__(self) -> None:
        self.library = Library()
        self.line = 1

    def run(self, body: list[ast.stmt], scope: Scope) -> None:
        for node in body:
            self.line = node.lineno
            self.library.spend(1)
            self._statement(node, scope)

    def _statement(self, node: ast.stmt, scope: Scope) -> None:
        value = partial(self.value, scope=scope)
        match node:
            case ast.Assign(targets, source):
                result = value(source)
                for target in targets:
                    self._assign(target, result, scope)
            case ast.AnnAssign(target, _, source) if source:
                self._assign(target, value(source), scope)
            case ast.AugAssign(target, op, source):
                self._assign(target, self.library.in_place(self._operator(op), value(target), value(source)), scope)
            case ast.Expr(source):
                value(source)
            case ast.If(test, body, otherwise):
                self.run(body if value(test) else otherwise, scope)
            case ast.For(target, source, body, []):
                self._loop(map(partial(self._assign, target, scope=scope), value(source)), body, scope)
            case ast.While(test, body, []):
                self._loop(iter(lambda: self._goes_on(test, scope), False), body, scope)
            case ast.Break() | ast.Continue():
                raise _Jump(type(node), None)
            case ast.Return(source):
                raise _Jump(ast.Return, source and value(source))
            case ast.FunctionDef(name, arguments, body, []):
                scope[name] = self._function(arguments, body, scope)
            case ast.Import(names):
                scope.update({item.asname or item.name: self.library.module(item.name) for item in names})
            case ast.ImportFrom(str(source), names) if source != "__future__":
                module = self.library.module(source)
                for item in names:
                    if item.name == "*":
                        scope.update(module.members)
                    else:
                        scope[item.asname or item.name] = self.library.attribute(module, item.name)
            case ast.Delete(targets):
                for target in targets:
                    if isinstance(target, ast.Subscript):
                        del self.library.weigh(value(target.value))[self.library.weigh(value(target.slice))]
                    else:
                        del scope[ast.unparse(target)]
            case ast.Assert(test):
                if not value(test):
                    raise Refusal("its assertion fails")
            case ast.Pass() | ast.ImportFrom("__future__"):
                pass
            case _:
                raise Refusal(f"a statement of the kind {type(node).__name__} cannot be evaluated")

    def _goes_on(self, test: ast.expr, scope: Scope) -> bool:
        self.library.spend(WHILE_STEPS)
        return bool(self.value(test, scope))

    def _loop(self, rounds: Iterator[Any], body: list[ast.stmt], scope: Scope) -> None:
        for _ in rounds:
            try:
                self.run(body, scope)
            except _Jump as jump:
                if jump.args[0] is ast.Return:
                    raise
                if jump.args[0] is ast.Break:
                    return

    def _assign(self, target: ast.expr, result: Any, scope: Scope) -> None:
        match target:
            case ast.Name(name):
                scope[name] = result
            case ast.Tuple(parts) | ast.List(parts):
                for part, item in zip(parts, result, strict=True):
                    self.library.spend(1)
                    self._assign(part, item, scope)
            case ast.Subscript(owner, key):
                self.library.store(self.value(owner, scope), self.value(key, scope), result)
            case _:
                raise Refusal(f"nothing can be assigned to {ast.unparse(target)[:60]}")

    def _function(self, arguments: ast.arguments, body: list[ast.stmt] | ast.expr, scope: Scope) -> Callable[..., Any]:
        if arguments.vararg or arguments.kwarg or arguments.kwonlyargs or arguments.posonlyargs:
            raise Refusal("a function may have only plain arguments")
        names = [argument.arg for argument in arguments.args]
        defaults = dict(zip(names[::-1], [self.value(node, scope) for node in arguments.defaults][::-1]))

        def call(*given: Any, **named: Any) -> Any:
            own = defaults | dict(zip(names, given)) | named
            if len(given) > len(names) or own.keys() != set(names):
                raise Refusal(f"a function of ({', '.join(names)}) was given other arguments")
            if not isinstance(body, list):
                return self.value(body, ChainMap(own, scope))
            try:
                return self.run(body, ChainMap(own, scope))
            except _Jump as jump:
                return jump.args[1]

        return call

    def _operator(self, op: ast.AST) -> Callable[..., Any]:
        if type(op) not in OPERATORS:
            raise Refusal(f"the operator {type(op).__name__} cannot be evaluated")
        return OPERATORS[type(op)]

    def value(self, node: ast.expr, scope: Scope) -> Any:
        library = self.library
        self.line = node.lineno
        library.spend(1)
        value = partial(self.value, scope=scope)
        match node:
            case ast.Constant(constant):
                return library.sized(constant)
            case ast.Name(name):
                return scope[name] if name in scope else library.builtin(name)
            case ast.JoinedStr(parts):
                return "".join(library.text(value(part)) for part in parts)
            case ast.FormattedValue(part, -1, None):
                return value(part)
            case ast.List(parts):
                return self._items(parts, scope)
            case ast.Tuple(parts):
                return tuple(self._items(parts, scope))
            case ast.Set(parts):
                return set(library.weigh(self._items(parts, scope)))
            case ast.Dict(keys, values):
                result: dict[Any, Any] = {}
                for key, item in zip(keys, values):
                    result.update({library.weigh(value(key)): value(item)} if key else library.weigh(value(item)))
                return result
            case ast.BinOp(left, op, right):
                return library.arithmetic(self._operator(op), value(left), value(right))
            case ast.UnaryOp(unary, operand):
                return library.sized(self._operator(unary)(value(operand)))
            case ast.BoolOp(connective, parts):
                for part in parts:
                    last = value(part)
                    if bool(last) == isinstance(connective, ast.Or):
                        break
                return last
            case ast.Compare(left, comparisons, others):
                first = value(left)
                for index, (comparison, other) in enumerate(zip(comparisons, others), 1):
                    operator = self._operator(comparison)
                    second = value(other)
                    holds = library.compare(operator, first, second)
                    first = second
                    if index < len(others) and not holds:
                        break
                return holds
            case ast.IfExp(test, body, otherwise):
                return value(body if value(test) else otherwise)
            case ast.Subscript(owner, key):
                return library.pick(value(owner), value(key))
            case ast.Slice(start, stop, step):
                return slice(*(part and value(part) for part in (start, stop, step)))
            case ast.Attribute(owner, name):
                return library.attribute(value(owner), name)
            case ast.Call(function, parts, keywords) if all(keyword.arg for keyword in keywords):
                named = {str(keyword.arg): value(keyword.value) for keyword in keywords}
                return value(function)(*self._items(parts, scope), **named)
            case ast.Lambda(arguments, body):
                return self._function(arguments, body, scope)
            case ast.ListComp(part, loops) | ast.GeneratorExp(part, loops):
                return [self.value(part, inner) for inner in self._scopes(loops, ChainMap({}, scope))]
            case ast.SetComp(part, loops):
                return {library.weigh(self.value(part, inner)) for inner in self._scopes(loops, ChainMap({}, scope))}
            case ast.DictComp(key, part, loops):
                scopes = self._scopes(loops, ChainMap({}, scope))
                return {library.weigh(self.value(key, inner)): self.value(part, inner) for inner in scopes}
        raise Refusal(f"{ast.unparse(node)[:60]} cannot be evaluated")

    def _items(self, parts: list[ast.expr], scope: Scope) -> list[Any]:
        items = []
        for part in parts:
            if isinstance(part, ast.Starred):
                items += list(self.library.weigh(self.value(part.value, scope)))
            else:
                items.append(self.value(part, scope))
        return items

    def _scopes(self, loops: list[ast.comprehension], scope: Scope) -> Iterator[Scope]:
        for item in self.value(loops[0].iter, scope):
            self.library.spend(1)
            self._assign(loops[0].target, item, scope)
            if all(self.value(test, scope) for test in loops[0].ifs):
                yield from self._scopes(loops[1:], scope) if loops[1:] else [scope]
