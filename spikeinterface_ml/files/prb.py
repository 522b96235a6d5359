"""Working out the channel groups of a .prb file.

Such a file is Python, and real ones build their groups with loops and functions. This follows the few statements
that they use, on plain values. Nothing else is in a file's reach, and its work is limited. A library such as asteval
allows whatever it does not forbid, and limits neither time nor memory.
"""

import ast
import inspect
import itertools
import math
import operator
from collections import ChainMap
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import lru_cache, partial, reduce
from types import SimpleNamespace
from typing import Any

import numpy as np

_MAX_STEPS = 2_000_000  # values made or looked at; a plain file takes about 20 for each channel
_BUILTINS = (abs, enumerate, float, int, len, list, max, min, range, reversed, round, set, sorted, tuple, zip)
_NUMPY = "array asarray concatenate cos delete floor setdiff1d sin sqrt"
_NUMPY_VALUES = "float32 float64 int16 int32 int64 pi"
_METHODS = "astype copy index insert items keys pop remove reshape reverse sort tolist values"
_QUICK_METHODS = "append extend get setdefault"  # their work does not grow with their owner
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda item, items: item in items,
    ast.NotIn: lambda item, items: item not in items,
}
_Names = ChainMap[str, Any]


def _channels_in(key: Any, value: Any) -> set[Any]:
    """Those of all groups, of one group, or of a group's list."""
    if isinstance(value, dict) and key == "channel_groups":
        return set().union(*(_channels_in(None, group) for group in value.values()))
    if isinstance(value, dict):
        return _channels_in("channels", value.get("channels"))
    return set(value) if isinstance(value, Collection) and key == "channels" else set()


def _unknown(node: ast.AST) -> ValueError:
    return ValueError(f"{ast.unparse(node).splitlines()[0]!r:.60} is unknown here; correct it, or write plain values")


class _Work:
    """Calculations that count their steps before they take them."""

    steps = 0

    def spend(self, steps: float) -> None:
        self.steps += max(0, int(steps))
        if self.steps > _MAX_STEPS:
            raise ValueError("this takes far more steps than a probe needs")

    def look_at(self, value: Any, *, for_numpy: bool = False) -> None:
        if isinstance(value, str) and for_numpy:  # as a type or a value, text can ask for any amount of memory
            raise ValueError("text cannot be calculated with; name a type without quotes")
        if isinstance(value, np.ndarray):
            self.spend(math.prod(filter(None, value.shape)))
        elif isinstance(value, Collection):
            self.spend(len(value))
            for item in value.items() if isinstance(value, dict) else () if isinstance(value, str) else value:
                self.look_at(item, for_numpy=for_numpy)

    def call(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Any:
        self.look_at([*arguments, *named.values()])
        result = function(*arguments, **named)
        if not isinstance(result, Iterator | range):
            return result
        items = list(itertools.islice(result, _MAX_STEPS))  # a list, as in Python 2: old files add ranges
        self.look_at(items)
        return items

    def call_numpy(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Any:
        self.look_at([*arguments, *named.values()], for_numpy=True)
        return function(*arguments, **named)

    def arange(self, start: Any, stop: Any = None, step: Any = 1, dtype: Any = None) -> np.ndarray:
        self.spend((start if stop is None else stop - start) / step)
        return self.call_numpy(np.arange, start, stop, step, dtype=dtype)

    def linspace(self, start: float, stop: float, num: int = 50, endpoint: bool = True) -> np.ndarray:
        self.spend(num)
        return np.linspace(float(start), float(stop), num, endpoint)

    def pairs(self, items: Iterable[Any], size: int) -> Iterator[Any]:
        if size != 2:
            raise ValueError("only combinations of two are understood")
        return itertools.combinations(items, 2)

    def operate(self, sign: ast.AST, *operands: Any, in_place: bool = False) -> Any:
        function = _OPERATORS[type(sign)]
        if in_place:
            function = getattr(operator, f"i{function.__name__}")
        if isinstance(sign, ast.Mult) and any(isinstance(each, list | tuple) for each in operands):
            self.spend(math.prod(len(each) if isinstance(each, Collection) else each for each in operands))
        if isinstance(sign, ast.operator) and any(isinstance(each, str) for each in operands):
            raise ValueError("text cannot be calculated with")
        if any(isinstance(each, np.ndarray) for each in operands):
            self.spend(self.call_numpy(np.broadcast, *operands).size)
        elif isinstance(sign, ast.Pow):
            math.pow(*operands)  # overflows at once, where a whole number would grow for hours
        result = self.call(function, *operands)
        if isinstance(result, int):
            float(result)  # likewise
        return result


class _Interpreter(_Work):
    def __init__(self) -> None:
        self.line = 1
        self.replaced_on_line: dict[Any, int] = {}  # for each channel whose group or list was overwritten
        numpy = {name: partial(self.call_numpy, getattr(np, name)) for name in _NUMPY.split()}
        numpy |= {name: getattr(np, name) for name in _NUMPY_VALUES.split()}
        self.modules = {
            "numpy": SimpleNamespace(**numpy, arange=self.arange, linspace=self.linspace),
            "math": SimpleNamespace(sqrt=math.sqrt, sin=math.sin, cos=math.cos, floor=math.floor, pi=math.pi),
            "itertools": SimpleNamespace(combinations=self.pairs),
        }
        self.builtins = {function.__name__: function for function in _BUILTINS} | {
            "np": self.modules["numpy"],  # probeinterface writes np.float64(...) without an import
            "xrange": range,
            "dict": lambda *pairs, **named: self.update({}, *pairs, **named),
            "sum": lambda items, start=0: reduce(partial(self.operate, ast.Add()), items, start),
            "print": lambda *_, **__: None,
        }

    def put(self, owner: Any, key: Any, value: Any, *, is_edit: bool = False) -> None:
        """Notes the channels that a group's number, used again, takes away. To shorten a list is an edit."""
        self.look_at([key, value] if isinstance(key, slice) or isinstance(owner, np.ndarray) else key)
        if isinstance(owner, dict | ChainMap) and key in owner and not is_edit:
            before, after = (self.call(_channels_in, key, each) for each in (owner[key], value))
            if not (key == "channels" and after <= before):
                self.replaced_on_line |= dict.fromkeys(before - after, self.line)
        owner[key] = value

    def update(self, owner: dict[Any, Any], pairs: Any = (), /, **named: Any) -> dict[Any, Any]:
        for key, value in [*(pairs.items() if isinstance(pairs, dict) else pairs), *named.items()]:
            self.spend(1)
            self.put(owner, key, value)
        return owner

    def assign(self, target: ast.expr, value: Any, names: _Names, *, is_edit: bool = False) -> None:
        match target:
            case ast.Name(id="channel_groups"):
                self.put(names, target.id, value, is_edit=is_edit)
            case ast.Name():
                names[target.id] = value
            case ast.Subscript():
                self.put(*self.owner_and_key(target, names), value, is_edit=is_edit)
            case ast.Tuple() | ast.List():
                for part, item in zip(target.elts, value, strict=True):
                    self.spend(1)
                    self.assign(part, item, names)
            case _:
                raise _unknown(target)

    def owner_and_key(self, node: ast.Subscript, names: _Names) -> tuple[Any, Any]:
        owner = self.value(node.value, names)
        key = self.value(node.slice, names)
        self.look_at(key)
        if isinstance(owner, np.ndarray) and isinstance(key, list | tuple | np.ndarray):
            sizes = [np.size(part) for part in (key if isinstance(key, tuple) else [key])]
            self.spend(math.prod([*sizes, *owner.shape[1:]]))
        return owner, key

    def values(self, nodes: list[ast.expr], names: _Names) -> list[Any]:
        items = []
        for node in nodes:
            if isinstance(node, ast.Starred):
                items += self.call(list, self.value(node.value, names))
            else:
                items.append(self.value(node, names))
        return items

    def dictionary(self, node: ast.Dict, names: _Names) -> dict[Any, Any]:
        result: dict[Any, Any] = {}
        written = set()
        for key_node, value_node in zip(node.keys, node.values):
            if key_node is None:
                self.update(result, self.value(value_node, names))
                continue
            key = self.value(key_node, names)
            self.put(result, key, self.value(value_node, names))
            if key in written:
                self.line = key_node.lineno
                raise ValueError(f"{key!r:.60} is given twice, so the first would be lost; correct one of them")
            written.add(key)
        return result

    def rounds(self, loops: list[ast.comprehension], names: _Names) -> Iterator[_Names]:
        """A comprehension's names, for each of its items."""
        if not loops:
            yield names
            return
        for item in self.value(loops[0].iter, names):
            self.spend(1)
            inner = names.new_child()
            self.assign(loops[0].target, item, inner)
            if all(self.value(condition, inner) for condition in loops[0].ifs):
                yield from self.rounds(loops[1:], inner)

    def called(self, node: ast.expr, names: _Names) -> Callable[..., Any]:
        if not isinstance(node, ast.Attribute):
            function = self.value(node, names)
            is_free = function is len or hasattr(function, "is_from_file")
            return function if is_free else partial(self.call, function)
        owner = self.value(node.value, names)
        if isinstance(owner, SimpleNamespace) and node.attr in vars(owner):
            return partial(self.call, vars(owner)[node.attr])
        if isinstance(owner, dict) and node.attr == "update":
            return partial(self.update, owner)
        if node.attr in _METHODS.split():
            self.look_at(owner)
        elif node.attr not in _QUICK_METHODS.split():
            raise _unknown(node)
        call = self.call_numpy if isinstance(owner, np.ndarray | np.generic) else self.call
        return partial(call, getattr(owner, node.attr))

    def value(self, node: ast.expr, names: _Names) -> Any:
        self.spend(1)
        self.line = node.lineno
        match node:
            case ast.Constant(value=int() | float() | str() | None):
                return node.value
            case ast.Name() if node.id in names:
                return names[node.id]
            case ast.List():
                return self.values(node.elts, names)
            case ast.Tuple():
                return tuple(self.values(node.elts, names))
            case ast.Set():
                return self.call(set, self.values(node.elts, names))
            case ast.Dict():
                return self.dictionary(node, names)
            case ast.ListComp() | ast.GeneratorExp():
                return [self.value(node.elt, inner) for inner in self.rounds(node.generators, names)]
            case ast.DictComp():
                rounds = self.rounds(node.generators, names)
                return self.update({}, [self.values([node.key, node.value], inner) for inner in rounds])
            case ast.Slice():
                return slice(*(part and self.value(part, names) for part in (node.lower, node.upper, node.step)))
            case ast.Subscript():
                owner, key = self.owner_and_key(node, names)
                self.look_at(owner[key] if isinstance(key, slice) else None)
                return owner[key]
            case ast.UnaryOp() if type(node.op) in _OPERATORS:
                return self.operate(node.op, self.value(node.operand, names))
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return self.operate(node.op, *self.values([node.left, node.right], names))
            case ast.Compare() if all(type(sign) in _OPERATORS for sign in node.ops):
                sides = self.values([node.left, *node.comparators], names)
                results = [self.operate(sign, *pair) for sign, pair in zip(node.ops, itertools.pairwise(sides))]
                return results[0] if len(results) == 1 else all(results)
            case ast.BoolOp():
                for part in node.values:
                    result = self.value(part, names)
                    if bool(result) == isinstance(node.op, ast.Or):
                        break
                return result
            case ast.IfExp():
                return self.value(node.body if self.value(node.test, names) else node.orelse, names)
            case ast.Attribute() if isinstance(module := self.value(node.value, names), SimpleNamespace):
                if node.attr in vars(module):
                    return vars(module)[node.attr]
            case ast.Call() if all(keyword.arg for keyword in node.keywords):
                function = self.called(node.func, names)
                named = {str(keyword.arg): self.value(keyword.value, names) for keyword in node.keywords}
                return function(*self.values(node.args, names), **named)
        raise _unknown(node)

    def define(self, node: ast.FunctionDef, names: _Names) -> Callable[..., Any]:
        defaults = self.values(node.args.defaults, names)
        defaults = [inspect.Parameter.empty] * (len(node.args.args) - len(defaults)) + defaults
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        signature = inspect.Signature(
            [inspect.Parameter(each.arg, kind, default=default) for each, default in zip(node.args.args, defaults)]
        )

        def function(*arguments: Any, **named: Any) -> Any:
            self.spend(len(defaults))
            bound = signature.bind(*arguments, **named)
            bound.apply_defaults()
            return self.follow(node.body, names.new_child(dict(bound.arguments)))[1]

        function.is_from_file = True  # type: ignore[attr-defined]
        return function

    def loop(self, node: ast.For | ast.While, names: _Names) -> tuple[type | None, Any]:
        for item in self.value(node.iter, names) if isinstance(node, ast.For) else itertools.count():
            if isinstance(node, ast.For):
                self.assign(node.target, item, names)
            elif not self.value(node.test, names):
                break
            jump, result = self.follow(node.body, names)
            if jump is ast.Return:
                return jump, result
            if jump is ast.Break:
                break
        return None, None

    def follow(self, statements: list[ast.stmt], names: _Names) -> tuple[type | None, Any]:
        """The kind of statement that ended them early, if one did, and what it returned."""
        for node in statements:
            self.spend(1)
            self.line = node.lineno
            jump = None
            match node:
                case ast.Assign():
                    value = self.value(node.value, names)
                    self.line = node.lineno
                    for target in node.targets:
                        self.assign(target, value, names, is_edit=_is_edit(target, node.value))
                case ast.AugAssign() if type(node.op) in _OPERATORS:
                    old, change = self.values([node.target, node.value], names)
                    if isinstance(old, list) and isinstance(node.op, ast.Add):
                        self.call(old.extend, change)
                    else:
                        self.assign(node.target, self.operate(node.op, old, change, in_place=True), names, is_edit=True)
                case ast.Delete(targets=[ast.Subscript() as target]):
                    self.call(operator.delitem, *self.owner_and_key(target, names))
                case ast.Expr():
                    self.value(node.value, names)
                case ast.If():
                    jump, result = self.follow(node.body if self.value(node.test, names) else node.orelse, names)
                case ast.For(orelse=[]) | ast.While(orelse=[]):
                    jump, result = self.loop(node, names)
                case ast.Return():
                    return ast.Return, node.value and self.value(node.value, names)
                case ast.Break() | ast.Continue():
                    return type(node), None
                case ast.FunctionDef(decorator_list=[], args=ast.arguments(posonlyargs=[], kwonlyargs=[])):
                    names[node.name] = self.define(node, names)
                case ast.Import() if all(each.name in self.modules for each in node.names):
                    names.update({each.asname or each.name: self.modules[each.name] for each in node.names})
                case ast.ImportFrom(module=str(module), names=[ast.alias(name="*")]) if module in self.modules:
                    names.update(vars(self.modules[module]))
                case ast.ImportFrom(module=str(module)) if module in self.modules:
                    known = vars(self.modules[module])
                    names.update({each.asname or each.name: known[each.name] for each in node.names})
                case ast.Pass():
                    pass
                case _:
                    raise _unknown(node)
            if jump:
                return jump, result
        return None, None


@lru_cache
def _is_edit(target: ast.expr, value: ast.expr) -> bool:
    """Whether the new value is made from the old."""
    return ast.unparse(target) in ast.unparse(value)


def channel_groups_of(text: str) -> dict[Any, Any]:
    """What the file calls `channel_groups` when it ends. A ValueError names the line that cannot be followed."""
    interpreter = _Interpreter()
    names = ChainMap({}, interpreter.builtins)
    try:
        interpreter.follow(ast.parse(text).body, names)
        groups = names.get("channel_groups")
        channels = interpreter.call(_channels_in, "channel_groups", groups)
    except SyntaxError as error:
        raise ValueError(f"line {error.lineno}: {error.msg}") from None
    except Exception as error:
        cause = f"there is no {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"line {interpreter.line}: {cause:.200}") from None
    if not isinstance(groups, dict):
        raise ValueError("it sets no channel_groups = {...}")
    for channel, line in interpreter.replaced_on_line.items():
        if channel not in channels:
            raise ValueError(
                f"line {line}: this replaces a group, and channel {channel} is lost. Give each group its own "
                "number, or remove the earlier one with del"
            )
    return groups
