"""Records and arrays as JSON and one block of bytes, so that loading runs no stored code.

In the JSON, an object has one key, which says what it is: "array", "objects", "frame", "dict" or a
record's tag. A list is a tuple.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import cache
from math import prod
from typing import Any

import numpy as np

from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.stacked import objects
from tsl.runs.vocabulary import class_of, tag_of

ALIGNMENT = 8  # bytes
PLAIN = {type(None), bool, int, float, str}


@dataclass(frozen=True)
class Record:
    """A stored record as plain values, before any class is built from it."""

    tag: str
    fields: dict[str, Any]


Maker = Callable[[str, dict[str, Any]], Any]


@cache
def attributes_of(kind: type) -> dict[str, str]:
    """Return the attribute behind each stored field of a dataclass or a named tuple."""
    if not is_dataclass(kind):
        return {name: name for name in kind._fields}  # type: ignore[attr-defined]
    stored = [item for item in fields(kind) if item.metadata.get("stored", True)]
    return {item.metadata.get("stored_as", item.name): item.name for item in stored}


class Pieces:
    """A block of bytes that stay where they are, so that a large one is written with no copy."""

    def __init__(self) -> None:
        self.parts: list[bytes | memoryview] = []
        self.size = 0

    def __len__(self) -> int:
        return self.size

    def extend(self, part: bytes | memoryview) -> None:
        self.parts.append(part)
        self.size += len(part)


def encode_in_pieces(root: Any) -> tuple[str, Pieces]:
    block = Pieces()
    return json.dumps(tree_of(root, block), separators=(",", ":")), block


def encode(root: Any) -> tuple[str, bytearray]:
    text, block = encode_in_pieces(root)
    return text, bytearray().join(block.parts)


def tree_of(value: Any, block: Pieces) -> Any:
    """Return the value as JSON has it, and add its arrays to the block."""
    if type(value) in PLAIN:
        return value
    if isinstance(value, np.ndarray) and value.dtype == object:
        return {"objects": [tree_of(item, block) for item in value]}
    if isinstance(value, np.ndarray):
        block.extend(bytes(-len(block) % ALIGNMENT))
        place = [value.dtype.str, value.shape, len(block)]
        block.extend(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        return {"array": place}
    if isinstance(value, Record):
        return {value.tag: {key: tree_of(item, block) for key, item in value.fields.items()}}
    if is_dataclass(value) or (isinstance(value, tuple) and hasattr(value, "_fields")):
        kind: type = type(value)
        stored = attributes_of(kind).items()
        return {tag_of(kind): {key: tree_of(getattr(value, name), block) for key, name in stored}}
    if isinstance(value, ArrayTable):
        return {"frame": {name: tree_of(column, block) for name, column in value.items()}}
    if isinstance(value, dict):
        return {"dict": {key: tree_of(item, block) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [tree_of(item, block) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def build(tag: str, stored: dict[str, Any]) -> Any:
    kind = class_of(tag)
    attributes = attributes_of(kind)
    return kind(**{attributes[key]: value for key, value in stored.items()})


def decode(text: str, block: np.ndarray, make: Maker = build) -> Any:
    return value_of(json.loads(text), block, make)


def value_of(node: Any, block: np.ndarray, make: Maker) -> Any:
    """As a closure, this would hold itself and the block until the next collection of garbage."""
    if isinstance(node, list):
        return tuple(value_of(item, block, make) for item in node)
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    if tag == "array":
        dtype, shape, start = content
        view = np.frombuffer(block, dtype, prod(shape), start).reshape(shape)
        return view if view.flags.writeable else view.copy()
    if tag == "objects":
        return objects(value_of(content, block, make))
    parts = {key: value_of(item, block, make) for key, item in content.items()}
    if tag == "frame":
        return ArrayTable(**parts)
    return parts if tag == "dict" else make(tag, parts)


def remade(node: Any, make: Maker) -> Any:
    """Return a plain tree with each record made anew, from the leaves up."""
    if isinstance(node, Record):
        return make(node.tag, remade(node.fields, make))
    if isinstance(node, dict):
        return {key: remade(item, make) for key, item in node.items()}
    if isinstance(node, tuple):
        return tuple(remade(item, make) for item in node)
    if isinstance(node, np.ndarray) and node.dtype == object:
        return objects(remade(item, make) for item in node)
    return node
