"""From libSBML's syntax trees to the steps of a program."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.models.sbml.document import import_libsbml
from ldtorch.models.sbml.operations import choose, factorial, logarithm, root
from ldtorch.models.sbml.program import RELATIONS, Program, Value

Scope = Callable[[str], Value]
Operation = Callable[..., Tensor]

# Functions that call each other twice over can expand a small file without limit.
_MAX_NODES = 500_000
AVOGADRO = 6.02214179e23  # as SBML Level 3 fixes it
TIME = "<time>"
"""The name under which a scope is asked for the time. No identifier has this form."""


# The keys are the names of libSBML's node types, less their prefix. True and false are 1 and 0.
_CONSTANTS = {"E": math.e, "PI": math.pi, "TRUE": 1.0, "FALSE": 0.0, "AVOGADRO": AVOGADRO}
_CIRCULAR = {name.upper(): getattr(torch, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_INVERSE = {f"ARC{name}": getattr(torch, f"a{name.lower()}") for name in _CIRCULAR}
_RECIPROCAL = {"CSC": "SIN", "SEC": "COS", "COT": "TAN", "CSCH": "SINH", "SECH": "COSH", "COTH": "TANH"}
_UNARY: dict[str, Operation] = {
    **_CIRCULAR,
    **_INVERSE,
    "ABS": torch.abs,
    "CEILING": torch.ceil,
    "EXP": torch.exp,
    "FACTORIAL": factorial,
    "FLOOR": torch.floor,
    "LN": torch.log,
    "NOT": torch.logical_not,
}
_BINARY: dict[str, Operation] = {
    "DIVIDE": operator.truediv,
    "LOG": logarithm,
    "MINUS": operator.sub,
    "POWER": operator.pow,
    "REM": torch.fmod,
    "ROOT": root,
}
# Each has the value that it takes with no arguments.
_FOLDS: dict[str, tuple[Operation, float]] = {
    "PLUS": (operator.add, 0.0),
    "TIMES": (operator.mul, 1.0),
    "MAX": (torch.maximum, -math.inf),
    "MIN": (torch.minimum, math.inf),
    "AND": (torch.logical_and, 1.0),
    "OR": (torch.logical_or, 0.0),
    "XOR": (torch.logical_xor, 0.0),
}


@functools.cache
def _kinds() -> dict[int, str]:
    members = vars(import_libsbml()).items()
    return {code: name.split("_")[-1] for name, code in members if name.startswith("AST_") and "TYPECODE" not in name}


class Translator:
    """Adds the formulas of a `model` to a `program`, expanding its function definitions."""

    def __init__(self, model: Any, program: Program) -> None:
        self.model, self.program = model, program
        self._nodes = 0
        self._calling: list[str] = []

    def value(self, node: Any, scope: Scope) -> Value:
        """The value of the tree at `node`, in which `scope` gives the value of each name."""
        self._nodes += 1
        if self._nodes > _MAX_NODES:
            raise InputError(f"its formulas expand to more than {_MAX_NODES} terms. Simplify its function definitions.")
        if node.isNumber():
            return float(node.getValue())
        kind = _kinds().get(node.getType(), "")
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind in ("NAME", "TIME"):
            return scope(TIME if kind == "TIME" else node.getName())
        if kind == "DELAY":
            raise InputError(
                "it has a delay, which a Markov jump process cannot honour. Model it by a chain of species."
            )
        arguments = [self.value(child, scope) for child in _operands(node, flatten=kind in ("PLUS", "TIMES"))]
        if node.isUserFunction():
            return self._call(node.getName(), arguments, scope)
        result = self._operate(kind, arguments)
        if result is None:
            formula = import_libsbml().formulaToL3String(node)
            raise InputError(
                f"it has the formula {formula:.80}, whose operation or number of arguments is not supported."
            )
        # A share such as 1 − f is a plain number, and no difference of two rates.
        is_share = kind == "MINUS" and node.getChild(0).isNumber()
        return float(result) if is_share and isinstance(result, float) else result

    def _call(self, name: str, arguments: list[Value], caller: Scope) -> Value:
        function = self.model.getFunctionDefinition(name)
        if function is None or function.getBody() is None:
            raise InputError(f"the function {name} is used but not defined.")
        names = [function.getArgument(index).getName() for index in range(function.getNumArguments())]
        if len(names) != len(arguments):
            raise InputError(f"the function {name} takes {len(names)} arguments, but is given {len(arguments)}.")
        if name in self._calling:
            raise InputError(f"the function {name} is defined in terms of itself.")

        def scope(symbol: str) -> Value:
            if symbol not in names and symbol != TIME:
                raise InputError(f"the function {name} uses {symbol}, which is not one of its arguments.")
            return caller(TIME) if symbol == TIME else arguments[names.index(symbol)]

        self._calling.append(name)
        value = self.value(function.getBody(), scope)
        self._calling.pop()
        return value

    def _operate(self, kind: str, arguments: list[Value]) -> Value | None:
        apply = self.program.apply
        if kind in _FOLDS:
            operation, empty = _FOLDS[kind]
            return functools.reduce(functools.partial(apply, operation), arguments) if arguments else empty
        if kind in RELATIONS and len(arguments) > 1:
            return self._operate("AND", [apply(RELATIONS[kind], *pair) for pair in itertools.pairwise(arguments)])
        if kind == "PIECEWISE":
            return self._piecewise(arguments)
        if len(arguments) == 1:
            return self._unary(kind, *arguments)
        return self._binary(kind, *arguments) if len(arguments) == 2 else None

    def _piecewise(self, arguments: list[Value]) -> Value:
        program, apply = self.program, self.program.apply
        value = arguments.pop() if len(arguments) % 2 else math.nan
        pieces: list[tuple[Value, Value]] = []
        is_open: Value = 1.0  # whether no earlier condition holds
        for piece, condition in zip(arguments[::2], arguments[1::2], strict=True):
            if not isinstance(condition, float):
                pieces.append((program.only_where(apply(torch.logical_and, is_open, condition), piece), condition))
                is_open = apply(torch.logical_and, is_open, apply(torch.logical_not, condition))
            elif condition:
                value = piece
                break
        value = program.only_where(is_open, value) if pieces else value
        for piece, condition in reversed(pieces):
            value = apply(choose, piece, condition, value)
        return value

    def _unary(self, kind: str, x: Value) -> Value | None:
        apply = self.program.apply
        if kind in _RECIPROCAL:
            return apply(torch.reciprocal, apply(_CIRCULAR[_RECIPROCAL[kind]], x))
        if kind.removeprefix("ARC") in _RECIPROCAL:
            return apply(_INVERSE[f"ARC{_RECIPROCAL[kind.removeprefix('ARC')]}"], apply(torch.reciprocal, x))
        if kind in ("MINUS", "ROOT", "LOG"):
            return self._binary(kind, {"MINUS": 0.0, "ROOT": 2.0, "LOG": 10.0}[kind], x)
        return apply(_UNARY[kind], x) if kind in _UNARY else None

    def _binary(self, kind: str, left: Value, right: Value) -> Value | None:
        apply = self.program.apply
        if kind == "ROOT" and left == 2.0:
            return apply(torch.sqrt, right)
        if kind == "QUOTIENT":
            return apply(torch.trunc, apply(operator.truediv, left, right))
        if kind == "IMPLIES":
            return apply(torch.logical_or, apply(torch.logical_not, left), right)
        return apply(_BINARY[kind], left, right) if kind in _BINARY else None


def _operands(node: Any, flatten: bool) -> list[Any]:
    """A node's children. libSBML nests a long sum or product to the left, too deep to recurse into."""
    later: list[Any] = []
    while flatten and node.getNumChildren() == 2 and node.getChild(0).getType() == node.getType():
        later.append(node.getChild(1))
        node = node.getChild(0)
    return [node.getChild(index) for index in range(node.getNumChildren())] + later[::-1]
