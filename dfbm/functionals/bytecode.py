"""What the code of a Python function is, and what it reads from outside itself.

Neither depends on the function's file, its line numbers, its comments or its docstring. The
instructions differ from one version of Python to the next, and the syntax tree does not; but only
the instructions are always at hand. So a function has a hash of each.
"""

import ast
import dis
import hashlib
import inspect
import linecache
import warnings
from collections import defaultdict
from collections.abc import Iterator
from enum import Enum, auto
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

# These depend on the layout of the lines, or on whether a module was imported in the same cell.
_IDLE = {"NOP", "EXTENDED_ARG", "PUSH_NULL", "RESUME", "PRECALL", "CACHE", "NOT_TAKEN"}
_SYNONYMS = {"LOAD_METHOD": "LOAD_ATTR", "LOAD_SMALL_INT": "LOAD_CONST"}
_GLOBAL_LOADS = {"LOAD_GLOBAL", "LOAD_NAME"}
_CELL_LOADS = {"LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF"}
_SUBSCRIPTS = {"BINARY_SUBSCR", "STORE_SUBSCR"}
_JUMPS = {*dis.hasjrel, *dis.hasjabs}
_SIGNATURE_FLAGS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS
# Fields of a syntax tree that have no bearing on what a function returns.
_IDLE_FIELDS = {"annotation", "returns", "type_comment", "kind", "ctx"}

_Definition = ast.FunctionDef | ast.Lambda


class _Instruction(NamedTuple):
    name: str
    argument: Any  # the name or the constant itself; for a jump, the number of its target
    stack_effect: int | None  # None for a jump


class Access(NamedTuple):
    """One step into a value: `.key`, or else `[key]`."""

    key: Any
    is_attribute: bool

    def __str__(self) -> str:
        return f".{self.key}" if self.is_attribute else f"[{self.key!r}]"


class VariableRead(NamedTuple):
    """A use of a global or captured name, such as `options.levels["upper"]`."""

    name: str
    is_global: bool
    accesses: tuple[Access, ...]

    def __str__(self) -> str:
        return self.name + "".join(map(str, self.accesses))


def text_hash(text: str) -> str:
    """Return 128 bits of the SHA-256 of a text."""
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:32]


def _instructions(code: CodeType) -> list[_Instruction]:
    """Return the instructions that do something, with their arguments spelled out."""
    listed = list(dis.get_instructions(code))
    numbers = {}  # of the next instruction that is kept, by offset
    count = 0
    for instruction in listed:
        numbers[instruction.offset] = count
        count += instruction.opname not in _IDLE

    kept = []
    owed = 0  # the effect on the stack of instructions that were left out
    for instruction in listed:
        if instruction.opcode in _JUMPS:
            kept.append(_Instruction(instruction.opname, numbers[instruction.argval], None))
            continue
        owed += dis.stack_effect(instruction.opcode, instruction.arg)
        if instruction.opname in _IDLE:
            continue
        name = _SYNONYMS.get(instruction.opname, instruction.opname)
        argument = instruction.argval
        if instruction.opcode in dis.hasconst:
            argument = code.co_consts[instruction.arg or 0]
        elif name == "BINARY_OP" and instruction.argrepr == "[]":
            name = "BINARY_SUBSCR"
        kept.append(_Instruction(name, argument, owed))
        owed = 0

    for handler in getattr(dis.Bytecode(code), "exception_entries", ()):
        span = (handler.start, handler.end, handler.target)
        kept.append(_Instruction("HANDLER", tuple(numbers.get(end) for end in span), None))
    return kept


def _argument_text(argument: Any) -> str:
    if isinstance(argument, CodeType):
        return bytecode_hash(argument)
    if isinstance(argument, frozenset):  # its order depends on the seed of the hashes
        return repr(sorted(map(_argument_text, argument)))
    if isinstance(argument, tuple):
        return repr(tuple(map(_argument_text, argument)))
    return ascii(argument)


def bytecode_hash(code: CodeType) -> str:
    """Return a hash of a function's parameters, instructions and constants."""
    counts = (code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount)
    parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    lines = [repr((counts, parameters, code.co_flags & _SIGNATURE_FLAGS))]
    lines += [f"{name} {_argument_text(argument)}" for name, argument, _ in _instructions(code)]
    return text_hash("\n".join(lines))


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    """Yield some code, and that of every function, class and comprehension inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


# What a function reads


def _leading_accesses(following: list[_Instruction]) -> tuple[tuple[Access, ...], int]:
    """Return the attributes and constant keys that these instructions take, and their number."""
    accesses = []
    used = 0
    while True:
        names = [instruction.name for instruction in following[used : used + 2]]
        if names[:1] == ["LOAD_ATTR"] and following[used].argument != "get":
            accesses.append(Access(following[used].argument, is_attribute=True))
            used += 1
        elif names == ["LOAD_CONST", "BINARY_SUBSCR"] and _is_key(following[used].argument):
            accesses.append(Access(following[used].argument, is_attribute=False))
            used += 2
        else:
            return tuple(accesses), used


def _is_key(constant: Any) -> bool:
    return isinstance(constant, str | int | float)


class _Use(Enum):
    """What is done with a value, as far as that shows whether it is a cache."""

    ASSIGN = auto()  # cache[key] = …
    LOOK_UP = auto()  # cache[key]
    TEST = auto()  # key in cache, or cache.get(key)
    OTHER = auto()  # anything else, as when the key is a constant


def _use_of(following: list[_Instruction]) -> _Use:
    """Return what these instructions do with the value that was just loaded."""
    first, *rest = following
    if first.name == "CONTAINS_OP":
        return _Use.TEST
    if (first.name, first.argument) == ("LOAD_ATTR", "get"):
        return _Use.OTHER if rest[0].name == "LOAD_CONST" else _Use.TEST
    depth = 0  # of the stack, above that value
    for position, instruction in enumerate(following):
        has_constant_key = position == 1 and first.name == "LOAD_CONST"
        if depth == 1 and instruction.name in _SUBSCRIPTS and not has_constant_key:
            return _Use.ASSIGN if instruction.name == "STORE_SUBSCR" else _Use.LOOK_UP
        if instruction.stack_effect is None:
            break
        depth += instruction.stack_effect
        if depth <= 0:
            break
    return _Use.OTHER


class OutsideUses(NamedTuple):
    """All that a function takes from outside, by the evidence of its code.

    A cache is a value in which the function fills a missing entry, and only ever looks entries up.
    Which keys it has can then make no difference.
    """

    reads: list[VariableRead]  # in alphabetical order
    caches: set[VariableRead]
    cache_attributes: set[str]  # of any object, as in `self.cache[key] = value`
    other_attributes: set[str]  # those that are used as no cache is
    imports: list[tuple[str, int]]  # each module that it imports, with the number of leading dots
    names: set[str]  # every attribute and global name that it mentions


def find_uses(code: CodeType) -> OutsideUses:
    """Return what a function, or any code nested in it, takes from outside."""
    reads: defaultdict[VariableRead, set[_Use]] = defaultdict(set)
    attributes: defaultdict[str, set[_Use]] = defaultdict(set)
    imports = set()
    names: set[str] = set()
    for part in _with_nested(code):
        names.update(part.co_names)
        instructions = _instructions(part)
        for position, (name, argument, _) in enumerate(instructions):
            following = instructions[position + 1 :]
            is_captured = name in _CELL_LOADS and argument in code.co_freevars
            if name in _GLOBAL_LOADS or is_captured:
                accesses, used = _leading_accesses(following)
                reads[VariableRead(argument, not is_captured, accesses)].add(
                    _use_of(following[used:])
                )
            elif name == "LOAD_ATTR":
                attributes[argument].add(_use_of(following))
            elif name == "IMPORT_NAME":
                imports.add((argument, instructions[position - 2].argument))

    def is_cache(uses: set[_Use]) -> bool:
        notices_missing = _Use.TEST in uses or "KeyError" in names
        return _Use.ASSIGN in uses and notices_missing and _Use.OTHER not in uses

    return OutsideUses(
        reads=sorted(reads, key=lambda read: (str(read), read.is_global)),
        caches={read for read, uses in reads.items() if is_cache(uses)},
        cache_attributes={name for name, uses in attributes.items() if is_cache(uses)},
        other_attributes={name for name, uses in attributes.items() if _Use.OTHER in uses},
        imports=sorted(imports),
        names=names,
    )


# The syntax tree


def source_hash(code: CodeType) -> str | None:
    """Return a hash of a function's syntax tree, or None if its source is not to be had.

    A file may have been edited since its import, so it counts only if it compiles to this code.
    """
    linecache.checkcache(code.co_filename)
    parsed = _parse("".join(linecache.getlines(code.co_filename)))
    if parsed is None:
        return None
    tree, module = parsed
    expected = bytecode_hash(code)
    twins = (
        twin
        for twin in _with_nested(module)
        if (twin.co_name, twin.co_firstlineno) == (code.co_name, code.co_firstlineno)
        and bytecode_hash(twin) == expected
    )
    twin = next(twins, None)
    definition = None if twin is None else _definition_of(twin, tree)
    if definition is None:
        return None
    parts = [_parameter_names(definition.args), _without_docstring(definition)]
    return text_hash(_tree_text(parts))


@lru_cache(maxsize=4)
def _parse(source: str) -> tuple[ast.Module, CodeType] | None:
    """Return the tree and the code of a file or a notebook's cell, which is not run."""
    flags = ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
    try:
        with warnings.catch_warnings(action="ignore"):  # the user has seen them on import
            return ast.parse(source), compile(source, "<source>", "exec", flags, dont_inherit=True)
    except (SyntaxError, ValueError):
        return None


def _definition_of(code: CodeType, tree: ast.Module) -> _Definition | None:
    """Return the node that was compiled to this code, unless several could have been."""
    candidates: list[_Definition] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef) and node.name == code.co_name:
            first_line = min([node.lineno, *(part.lineno for part in node.decorator_list)])
            if first_line == code.co_firstlineno:
                candidates.append(node)
        elif isinstance(node, ast.Lambda) and code.co_name == "<lambda>":
            body = node.body
            span = (body.lineno, body.end_lineno, body.col_offset, body.end_col_offset)
            if node.lineno == code.co_firstlineno:
                candidates += [node] if span in set(code.co_positions()) else []
    return candidates[0] if len(candidates) == 1 else None


def _parameter_names(arguments: ast.arguments) -> list[Any]:
    """Return a signature without its defaults, which count by their values."""
    groups = [arguments.posonlyargs, arguments.args, arguments.kwonlyargs]
    return [*groups, arguments.vararg, arguments.kwarg]


def _without_docstring(definition: _Definition) -> Any:
    if isinstance(definition, ast.FunctionDef) and ast.get_docstring(definition) is not None:
        return definition.body[1:]
    return definition.body


def _tree_text(node: Any) -> str:
    """Spell a tree out. Unlike `ast.dump`, this omits the empty fields that newer Pythons add."""
    if isinstance(node, list):
        return f"[{', '.join(map(_tree_text, node))}]"
    if not isinstance(node, ast.AST):
        return ascii(node)
    fields = dict(ast.iter_fields(node))
    if isinstance(node, ast.FunctionDef):
        fields["body"] = _without_docstring(node)
    texts = [
        f"{name}={_tree_text(value)}"
        for name, value in sorted(fields.items())
        if name not in _IDLE_FIELDS and value is not None and value != []
    ]
    return f"{type(node).__name__}({', '.join(texts)})"
