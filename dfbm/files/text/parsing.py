"""Open a text file as a Sheet, whose columns are parsed once, on a few threads."""

import os
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from dfbm.files.formats import listed, require_held
from dfbm.files.spool import Spool
from dfbm.files.tables.roles import TOTAL
from dfbm.files.tables.sheet import Sheet, Table, tidy_labels
from dfbm.files.text.cells import BadLineError, Parsed, Parser
from dfbm.files.text.dialect import GAPS, Dialect, Text, encoding_of, is_blank, is_comment
from dfbm.files.text.head import Head, head_of
from dfbm.model import Array
from dfbm.model.formatting import counted

_THREADS = 4


def text_sheet(path: Path, dialect: Dialect | None = None, *, gaps: bool = True) -> Sheet:
    """Without `gaps`, an empty cell or a short row is a fault."""
    text = Text(path, encoding_of(path))
    head = head_of(text, dialect, gaps)
    if gaps:
        head = replace(head, dialect=replace(head.dialect, gaps=GAPS))
    return Sheet(
        head.width,
        head.headers,
        head.words,
        cache(head.column),
        partial(_load, text, head),
        head.first_line,
        printed=dialect is None,
        ragged=head.ragged,
        aligned=head.dialect.separator != " ",
    )


def all_numbers(path: Path) -> tuple[Array, list[list[str]]]:
    """The numbers of a small table with no gaps, and the names of their columns."""
    sheet = text_sheet(path, gaps=False)
    spool = sheet.load(columns := sheet.numeric, []).numbers
    require_held(len(spool) * spool.width, "this table")
    headers = [[header[column] for column in columns] for header in sheet.headers]
    return spool.read(0, len(spool), np.arange(spool.width)), headers


def _without_totals(block: bytes, text: Text, head: Head, totals: list[str]) -> bytes:
    """Cut off the last rows, if each is named as a different summary of the others."""
    end = len(block)
    while end:
        start = max(block.rfind(mark, 0, end - 1) for mark in (b"\n", b"\r")) + 1
        line = text.decode(block[start : min(end, start + 200)]).rstrip("\r\n")
        if not is_blank(line) and not is_comment(line):
            label = next(filter(None, map(str.strip, head.dialect.cells(line))), "")
            before = max(block.rfind(mark, 0, max(start - 2, 0)) for mark in (b"\n", b"\r")) + 1
            above = head.dialect.cells(text.decode(block[before:start][:200]))
            if not TOTAL.fullmatch(label) or label in above:
                break
            totals.insert(0, label)
        elif end - start > 200:
            break
        end = start
    return block[:end]


def _body(text: Text, head: Head, totals: list[str]) -> Iterator[bytes]:
    """Every block, with the lines above the data made empty, so that lines keep their numbers."""
    above = head.first_line - 1
    for block, following in pairwise(chain(text.blocks(), [None])):
        assert block is not None
        if above:
            lines = block.splitlines(keepends=True) if b"\r" in block else block.split(b"\n", above)
            count = min(above, len(lines) - (not lines[-1]))
            block, above = b"\n" * count + b"".join(lines[count:]), above - count
        at_foot = following is None and head.width > 1 and "" in head.dialect.gaps
        yield _without_totals(block, text, head, totals) if at_foot else block


def _parsed(parser: Parser, blocks: Iterator[bytes]) -> Iterator[Parsed]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads, done = min(_THREADS, cores or 1), 0
    waiting: deque[Future[Parsed]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        try:
            for block in chain(blocks, [None]):
                if block is not None:
                    waiting.append(pool.submit(parser, block))
                while len(waiting) > (0 if block is None else threads):
                    yield waiting.popleft().result()
                    done += 1
        except BadLineError as error:
            line, fault = error.args
            raise ValueError(f"line {parser.text.lines_before(done) + line}{fault}") from None
        finally:
            pool.shutdown(cancel_futures=True)


def _categorical(text: Text, pieces: list[Any]) -> Any:
    whole = pa.chunked_array(pieces).combine_chunks()
    try:
        names = whole.dictionary.cast(pa.string()).to_pandas()
    except pa.ArrowInvalid:
        names = list(map(text.decode, whole.dictionary.to_pylist()))
    return tidy_labels(whole.indices.to_numpy(), names, GAPS)


def _load(text: Text, head: Head, numbers: Sequence[int], labels: Sequence[int]) -> Table:
    open_ended = not head.headers and head.width - 1 in numbers[-1:]
    shape = head.first_line, head.width, head.cells, head.ragged
    parser = Parser(text, head.dialect, *shape, numbers, labels, open_ended)
    spool, used = Spool(), len(numbers)
    pieces: list[list[Any]] = [[] for _ in labels]
    totals: list[str] = []
    for found in _parsed(parser, _body(text, head, totals)):
        filled = np.flatnonzero(~np.isnan(found.numbers[:, used:]).all(axis=0))
        used += int(filled[-1]) + 1 if len(filled) else 0
        spool.append(found.numbers[:, :used])
        require_held(len(spool) * bool(labels), "a column of labels")
        for column, piece in zip(pieces, found.labels, strict=True):
            column.append(piece)
    if not len(spool):
        raise ValueError("holds no rows of numbers")
    notes = (
        f"skipped {counted(head.titles, 'line')} above the table" * bool(head.titles),
        f"left out the row{'s' * (len(totals) > 1)} {listed(totals)}" * bool(totals),
    )
    named = {c: _categorical(text, column) for c, column in zip(labels, pieces, strict=True)}
    return Table(spool, named, tuple(filter(None, notes)))
