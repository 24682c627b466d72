"""Writes the entries of tracks as msgpack lists, from templates as `report_packing` does."""

import math
from functools import lru_cache

import numpy as np

from subbeam.reports.table import FEW_ROWS, NULL_INTEGER, entry_records
from subbeam.stream.wire.messages import PACKERS

_WORDS = ("state", "flags")
# A template is packed with these in place of its numbers. Each takes all eight bytes, and no text can hold them.
_MARK = 0x7FEF_FFFF_FFFF_0000


@lru_cache(maxsize=256)
def _template(
    stream: str, outline: tuple[tuple[str, bool, tuple[int, ...]], ...], form: bytes
) -> tuple[np.ndarray, np.dtype, np.dtype]:
    """An entry's bytes; and two record types, of its numbers in the matrix and in those bytes.

    `outline` has each column's key, whether it is whole, and the shape of a row. `form` has the words and the nulls.
    """
    nulls, columns, start = (
        np.frombuffer(form, bool, offset=16),
        dict(zip(_WORDS, np.frombuffer(form, np.int64, 2)[:, None], strict=True)),
        0,
    )
    for key, is_whole, shape in outline:
        places = np.arange(start, start := start + math.prod(shape))
        marks = np.where(nulls[places], NULL_INTEGER, _MARK + places)
        columns[key] = (marks if is_whole else np.where(nulls[places], math.nan, marks.view(float))).reshape(1, *shape)
    packed = bytearray(PACKERS.for_others.pack(entry_records(stream, columns)[0]))
    found = {place: at for place in range(start) if (at := packed.find((_MARK + place).to_bytes(8))) > 0}
    for at in found.values():
        packed[at - 1] = 0xD3 if packed[at - 1] == 0xCF else packed[at - 1]  # signed, as a time may be
    names = list(map(str, found))

    def record(number: str, offsets: list[int], size: int) -> np.dtype:
        return np.dtype({"names": names, "formats": [number] * len(names), "offsets": offsets, "itemsize": size})

    in_matrix = record("=u8", [8 * place for place in found], 8 * start)
    return np.frombuffer(packed, np.uint8), in_matrix, record(">u8", list(found.values()), len(packed))


def _packed_rows(stream: str, columns: dict[str, np.ndarray]) -> list[bytes]:
    rows, numeric = len(columns["state"]), {key: column for key, column in columns.items() if key not in _WORDS}
    outline = tuple((key, column.dtype.kind == "i", column.shape[1:]) for key, column in numeric.items())
    numbers = np.hstack([column.view(np.int64).reshape(rows, -1) for column in numeric.values()])
    is_whole = np.repeat([whole for _, whole, _ in outline], [math.prod(shape) for *_, shape in outline])
    nulls = np.where(is_whole, numbers == NULL_INTEGER, np.isnan(numbers.view(float)))
    forms = np.hstack([np.column_stack([columns[key] for key in _WORDS]).view(np.uint8), nulls.view(np.uint8)])
    by_form: dict[bytes, list[int]] = {}
    for row, form in enumerate(forms.view(f"V{forms.shape[1]}").ravel().tolist()):
        by_form.setdefault(form, []).append(row)
    packed = np.empty(rows, object)
    for form, members in by_form.items():
        template, in_matrix, in_template = _template(stream, outline, form)
        filled = template[None].repeat(len(members), 0)
        filled.view(in_template)[:] = numbers.take(members, 0).view(in_matrix)
        packed[members] = filled.view(f"V{len(template)}").ravel()
    return packed.tolist()


def pack_entries(stream: str, columns: dict[str, np.ndarray], entries_per_message: int) -> list[bytes]:
    """msgpack lists that together unpack to `entry_records(stream, columns)`."""
    packer = PACKERS.for_others
    is_few = len(columns["state"]) <= FEW_ROWS
    rows = list(map(packer.pack, entry_records(stream, columns))) if is_few else _packed_rows(stream, columns)
    messages = [rows[at : at + entries_per_message] for at in range(0, len(rows), entries_per_message)]
    return [b"".join([packer.pack_array_header(len(message)), *message]) for message in messages]
