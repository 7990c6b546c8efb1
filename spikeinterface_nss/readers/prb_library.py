"""All that a .prb file can call. Work and memory are paid for from one budget, before they are spent."""

import itertools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

MAX_STEPS = 3_000_000  # some seconds, and enough to compare each pair of 384 channels
ITEMS_IN_STEP = 4  # numbers that compiled code handles for the price of a step
LARGEST_INTEGER = 1 << 64
NUMBERS = (int, float, np.number, np.bool_)
SEQUENCES = (list, tuple, str, bytes)
_FLAT = {int, float, bool, type(None), np.int64, np.float64}
#: Their results are no larger than a small multiple of their arguments.
BUILTINS = (abs, all, any, bool, dict, divmod, enumerate, float, int, list, max, min, reversed, set, sorted, tuple, zip)
NUMPY = "array asarray concatenate hstack vstack column_stack stack abs sqrt sin cos floor ceil flip flipud fliplr "
NUMPY += "sort argsort unique setdiff1d append delete reshape transpose ravel deg2rad radians min max sum mean cumsum"
NUMPY_TYPES = "int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64"
MATH = "sqrt sin cos tan floor ceil radians hypot"
METHODS: dict[type, str] = {
    list: "append extend insert remove pop index count sort reverse copy",
    dict: "update keys values items get pop setdefault copy",
    set: "add remove discard union difference intersection",
    tuple: "index count",
    np.ndarray: "tolist astype reshape flatten ravel transpose copy min max sum mean item",
}
#: For NumPy's functions that can take a type: how many arguments come before their options.
DATA_ARGUMENTS = {"array": 1, "asarray": 1, "astype": 1, "sum": 1, "mean": 1, "cumsum": 1, "full": 2}
OPTIONS = (*NUMPY_TYPES.split(), "int", "float", "C", "F")
QUICK_METHODS = ("append", "get", "setdefault", "add")  # their cost does not grow with their owner


class Refusal(Exception):
    """What is beyond this evaluator."""


@dataclass(frozen=True, eq=False, repr=False)
class Module:
    name: str
    members: dict[str, Any]


class Library:
    def __init__(self) -> None:
        self.left = float(MAX_STEPS)
        self.types: dict[Any, Any] = {}  # what each stand-in for a type of number stands for
        self.builtins = self._wrapped({function.__name__: function for function in BUILTINS}) | {
            "range": self._range, "xrange": self._range, "len": len, "sum": self._sum, "print": lambda *_, **__: None,
            "round": self._round, "str": self.text,
            "map": lambda function, *rows: [function(*row) for row in self._call(zip, *rows)],
            "filter": lambda test, items: [item for item in self.weigh(items) if (test or bool)(item)],
        }  # fmt: skip
        numpy = self._wrapped({name: getattr(np, name) for name in f"{NUMPY} {NUMPY_TYPES}".split()})
        numpy |= {name: partial(self._filled, fill) for name, fill in (("zeros", 0), ("ones", 1), ("empty", 0))}
        numpy |= {name: partial(self._repeated, getattr(np, name)) for name in ("tile", "repeat")}
        numpy |= {"arange": self._arange, "linspace": self._linspace, "round": self._round, "mod": self._mod}
        tools = {name: partial(self._tuples, getattr(itertools, name)) for name in ("product", "combinations")}
        self.modules = {
            "numpy": numpy | {"pi": math.pi, "nan": math.nan, "newaxis": None},
            "math": self._wrapped({name: getattr(math, name) for name in MATH.split()}) | {"pi": math.pi},
            "itertools": tools | self._wrapped({"chain": itertools.chain}),
            "collections": {"OrderedDict": self.builtins["dict"]},
        }

    def spend(self, steps: float) -> None:
        self.left -= steps
        if not self.left >= 0:
            raise Refusal(f"it takes over {MAX_STEPS:,} steps, or as much memory")

    def weigh(self, value: Any) -> Any:
        """Pay for a walk through all of ``value``, in which a part that occurs twice counts twice."""
        if isinstance(value, np.ndarray):
            self.spend(math.prod(max(1, size) for size in value.shape) / ITEMS_IN_STEP)
        elif isinstance(value, str | bytes):
            self.spend(len(value) / ITEMS_IN_STEP)
        elif isinstance(value, dict):
            self.weigh([*value, *value.values()])
        elif isinstance(value, list | tuple | set):
            self.spend((2 + len(value)) / ITEMS_IN_STEP)
            if not _FLAT.issuperset(map(type, value)):
                for item in value:
                    self.weigh(item)
        return value

    def sized(self, value: Any) -> Any:
        """A result, as plain data."""
        if isinstance(value, int) and abs(value) > LARGEST_INTEGER:
            raise Refusal("a number is too large")
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "biuf":
            raise Refusal("an array may hold only numbers")
        lazy = hasattr(value, "__next__") or type(value).__name__ in ("dict_keys", "dict_values", "dict_items")
        return self.weigh(list(value)) if lazy else self.weigh(value) if isinstance(value, np.ndarray) else value

    def text(self, value: Any) -> str:
        """Enough to name a group."""
        if not isinstance(value, (*NUMBERS, str)):
            raise Refusal("only a number can be made into text")
        return str(self.weigh(value))

    def builtin(self, name: str) -> Any:
        if name in ("np", "numpy"):  # probeinterface writes np.int64(3), and no import
            return self.module("numpy")
        if name not in self.builtins:
            raise Refusal(f"{name} is not defined, or not among the functions that a probe file may use")
        return self.builtins[name]

    def module(self, name: str) -> Module:
        if name not in self.modules:
            raise Refusal(f"only {', '.join(self.modules)} may be imported, and not {name}")
        return Module(name, self.modules[name])

    def attribute(self, owner: Any, name: str) -> Any:
        if isinstance(owner, Module) and name in owner.members:
            return owner.members[name]
        if isinstance(owner, np.ndarray) and name in ("shape", "size", "T"):
            return getattr(owner, name)
        name = name.removeprefix("iter") if isinstance(owner, dict) else name  # as Python 2 had them
        if name not in METHODS.get(type(owner), "").split():
            raise Refusal(f".{name} cannot be evaluated")
        return partial(self._method, owner, name)

    def arithmetic(self, apply: Callable[..., Any], left: Any, right: Any) -> Any:
        pair = (left, right)
        if all(isinstance(side, NUMBERS) for side in pair):
            if apply is operator.pow and isinstance(right, int) and abs(right) > LARGEST_INTEGER.bit_length():
                raise Refusal("a number is too large")
        elif any(isinstance(side, np.ndarray | np.generic) for side in pair) and not self._pay_repeat(apply, *pair):
            self._pay_broadcast(*pair)
        elif apply is operator.mod:
            raise Refusal("text cannot be formatted")
        elif not self._pay_repeat(apply, *pair):
            self.spend(sum(len(side) for side in pair if hasattr(side, "__len__")) / ITEMS_IN_STEP)
        return self.sized(apply(left, right))

    def in_place(self, apply: Callable[..., Any], left: Any, right: Any) -> Any:
        if isinstance(left, list) and apply is operator.add:
            left.extend(self.weigh(right))
            return left
        result = self.arithmetic(apply, left, right)
        if isinstance(left, list | np.ndarray):
            left[:] = result
        elif isinstance(left, dict | set):
            left.clear()
            left.update(result)
        else:
            return result
        return left

    def compare(self, apply: Callable[..., Any], left: Any, right: Any) -> Any:
        if isinstance(left, NUMBERS) and isinstance(right, (*NUMBERS, dict, set)):
            return apply(left, right)
        self.weigh((left, right))
        if any(isinstance(side, np.ndarray) for side in (left, right)):
            self._pay_broadcast(left, right)
        return apply(left, right)

    def pick(self, owner: Any, key: Any) -> Any:
        self._pay_key(owner, key)
        return self.weigh(owner[key]) if isinstance(key, slice) else self.sized(owner[key])

    def store(self, owner: Any, key: Any, value: Any) -> None:
        self._pay_key(owner, key)
        if isinstance(owner, np.ndarray) or isinstance(key, slice):
            self.weigh((owner[key], value))
        owner[key] = value

    def _pay_key(self, owner: Any, key: Any) -> None:
        self.weigh(key)
        if isinstance(owner, np.ndarray):
            parts = key if isinstance(key, tuple) else (key,)
            lists = [np.size(part) for part in parts if isinstance(part, list | tuple | np.ndarray)]
            if lists:
                self.spend(math.prod(lists) * math.prod(owner.shape[isinstance(parts[0], list | np.ndarray) :]) / 64)

    def _pay_repeat(self, apply: Callable[..., Any], left: Any, right: Any) -> bool:
        for items, times in ((left, right), (right, left)):
            if apply is operator.mul and isinstance(items, SEQUENCES) and isinstance(times, int | np.integer):
                self.spend(len(items) * max(0, int(times)) / ITEMS_IN_STEP)
                return True
        return False

    def _pay_broadcast(self, left: Any, right: Any) -> None:
        shapes = [self.sized(np.asarray(self._numeric(side))).shape for side in self.weigh((left, right))]
        self.spend(math.prod(np.broadcast_shapes(*shapes)) / ITEMS_IN_STEP)

    def _numeric(self, value: Any) -> Any:
        """For NumPy, where one long text among numbers would make each of them as long."""
        if isinstance(value, list | tuple):
            for item in value:
                self._numeric(item)
        elif not isinstance(value, (*NUMBERS, np.ndarray)):
            raise Refusal("an array may hold only numbers")
        return value

    def _wrapped(self, functions: dict[str, Any]) -> dict[str, Any]:
        wrapped = {name: partial(self._call, function) for name, function in functions.items()}
        self.types |= {wrapped[name]: kind for name, kind in functions.items() if isinstance(kind, type)}
        return wrapped

    def _call(self, function: Any, *given: Any, **named: Any) -> Any:
        self.weigh((given, named))
        is_method = isinstance(getattr(function, "__self__", None), np.ndarray)
        if is_method or isinstance(function, np.ufunc) or "numpy" in str(function.__module__):
            data = DATA_ARGUMENTS.get(function.__name__, len(given) + 1) - is_method
            given = (*map(self._numeric, given[:data]), *map(self._option, given[data:]))
            named = {key: self._option(item) for key, item in named.items()}
        return self.sized(function(*given, **named))

    def _option(self, value: Any) -> Any:
        """A number, or a plain type of number: NumPy takes a tuple for a type of any size."""
        if value is None or isinstance(value, NUMBERS) or isinstance(value, str) and value in OPTIONS:
            return value
        if not isinstance(value, partial) or value not in self.types:
            raise Refusal("an array may hold only numbers")
        return self.types[value]

    def _method(self, owner: Any, name: str, *given: Any, **named: Any) -> Any:
        return self._call(getattr(owner if name in QUICK_METHODS else self.weigh(owner), name), *given, **named)

    def _range(self, *bounds: int) -> list[int]:
        """A list, as in Python 2, in which many of these files were written."""
        self.spend(len(range(*bounds)) / ITEMS_IN_STEP)
        return list(range(*bounds))

    def _sum(self, items: Any, start: Any = 0) -> Any:
        return reduce(partial(self.arithmetic, operator.add), self.weigh(items), start)

    def _round(self, value: Any, digits: int | None = None) -> Any:
        if digits is not None and abs(digits) > 20:
            raise Refusal("a number is too large")
        return (
            self._call(np.round, value, digits or 0) if hasattr(value, "__len__") else self.sized(round(value, digits))
        )

    def _mod(self, left: Any, right: Any) -> Any:
        return self.arithmetic(operator.mod, self._call(np.asarray, left), right)

    def _arange(self, *bounds: float, dtype: Any = None) -> Any:
        start, stop, step = map(float, (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)[:3])
        self.spend(abs((stop - start) / step) / ITEMS_IN_STEP)
        return self._call(np.arange, *bounds, dtype=dtype)

    def _linspace(self, start: float, stop: float, num: int = 50, endpoint: bool = True) -> Any:
        self.spend(abs(operator.index(num)) / ITEMS_IN_STEP)
        return np.linspace(float(start), float(stop), num, endpoint=bool(endpoint))

    def _filled(self, fill: int, shape: Any, dtype: Any = "float") -> Any:
        self.spend(math.prod(max(1, int(size)) for size in self._call(np.ravel, shape)[:32]) / ITEMS_IN_STEP)
        return self._call(np.full, shape, fill, dtype)

    def _repeated(self, function: Any, values: Any, times: Any, **named: Any) -> Any:
        counts = np.abs(self._call(np.array, times, "float"))
        most = counts.prod() if function is np.tile else counts.max()
        self.spend(self._call(np.asarray, values).size * float(most) / ITEMS_IN_STEP)
        return self._call(function, values, times, **named)

    def _tuples(self, function: Any, *given: Any, **named: Any) -> list[Any]:
        self.weigh(given)
        counts = [int(item) for item in (*given, *named.values()) if isinstance(item, NUMBERS)]
        self.spend(sum(map(abs, counts)) * (1 + len(given)))
        return [self.weigh(item) for item in function(*given, **named)]
