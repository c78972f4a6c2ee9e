"""The functions that a kernel may call, and the walk that finds those it does call.

Besides the two kinds here, a kernel may call any plain function of this package or of its own
module, which is then inlined.
"""

from collections.abc import Callable, Iterator
from functools import update_wrapper
from types import CodeType, FunctionType, ModuleType
from typing import Any

from proxpgd import _formula
from proxpgd.kernels.runtime import elementary


class Callee:
    """An object that a kernel may call. `linking` gives it a type of Numba."""


class Subroutine(Callee):
    """A function that is compiled as a part of the kernels that call it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function: Any = function
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


class Primitive(Subroutine):
    """An operation in NumPy, whose machine code is the entry of the same name in `instructions`."""

    def __init__(self, function: Callable[..., Any], *parameters: Any) -> None:
        super().__init__(function)
        self.parameters = parameters  # If there are any, the entry is a factory that takes them.


def _where(condition: Any, a: Any, b: Any) -> Any:
    return a if condition else b


# What the functions of a formula mean for single numbers.
SCALAR_FORMS: dict[Any, Any] = {
    _formula.where: _where,
    _formula.sqrt: elementary.root,
    _formula.exp: elementary.exp,
    _formula.log: elementary.log,
    _formula.log1p: elementary.log1p,
}


def is_own(value: Any, user: Any) -> bool:
    """Say whether a module or a function is source code of the function ``user``."""
    if isinstance(value, ModuleType):
        return value.__name__.startswith("proxpgd.")
    if not isinstance(value, FunctionType):
        return False
    module = value.__module__ or ""
    return module.startswith("proxpgd.") or module == user.__module__


def names_in(code: CodeType) -> Iterator[str]:
    """Yield the globals and the attributes that some code names, in nested code too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)


def references(function: Any) -> Iterator[Any]:
    """Yield the values that a function takes from its closure, its globals and our modules."""
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    yield from function.__defaults__ or ()
    names = dict.fromkeys(names_in(function.__code__))
    for value in [function.__globals__[name] for name in names if name in function.__globals__]:
        if isinstance(value, ModuleType) and is_own(value, function):
            yield from (vars(value)[name] for name in names if name in vars(value))
        else:
            yield value


def callees(function: Any) -> Iterator[Any]:
    """Yield the subroutines, kernels and plain functions that a function calls directly."""
    cells = [id(cell.cell_contents) for cell in function.__closure__ or ()]
    for value in references(function):
        passed = isinstance(value, FunctionType) and id(value) in cells
        if passed or is_own(value, function) or isinstance(value, Callee):
            yield value


def body_of(callee: Any) -> Any:
    """Return the Python function that runs when a kernel calls this, or None if there is none."""
    if isinstance(callee, FunctionType):
        return SCALAR_FORMS.get(callee, callee)
    return None if isinstance(callee, Primitive) else getattr(callee, "function", None)


def reached(function: Any) -> dict[Any, Any]:
    """Map everything that a function calls, at any depth, to its `body_of`."""
    found: dict[Any, Any] = {}
    waiting = [function]
    while waiting:
        for callee in callees(waiting.pop()):
            if callee not in found and (body := body_of(callee)):
                found[callee] = body
                waiting.append(body)
    return found
