"""Random damage to bytes, and to the arrays of a model. `random` is a `random.Random`."""

import json
import re

import numpy as np

NUMBERS = [b"0", b"-1", b"1", b"255", b"65536", b"1e308", b"1e-320", b"nan", b"inf", b"1,5", b"0x1f", b"1e", b"-", b"."]
NUMBERS += [b"40000000", b"4294967297", b"9" * 30, b"9" * 5000, "²".encode(), "٣".encode()]
MARKS = [bytes([mark]) for mark in b"\0\n\r\t \"',;|#%[]{}()<>&\\=:\xff"]
MARKS += [b"\xef\xbb\xbf", b"\xff\xfe", b"\xcc\x88", b"\xe2\x80\xa8", b"sep=", b"&#xD800;", b"\\ud800", b"null"]
SCALARS = [0, -1, 1, 2, 3, 0.5, 255, 1023, 2**31, 2**63 - 1, 1e-300, 1e-40, 1e30, -1e30, 1e300, np.nan, np.inf]
TYPES = ["?", "u1", "i1", "i8", "u8", "f2", "f4", "f8", ">f4", ">f8", ">i4", "g", "c8", "U8", "S8", "m8[s]"]
WORDS = ["", "auto", "on", "off", "paper", "log", "chroma", "texture", "patches", "pixels", "nonlocal", "uniform"]
WORDS += ["adaptive", "exact", "default", "gaussian", "model", "dictionary", "float32", "uint16", "bool", "O", "U3"]


def mutate_bytes(data, random):
    for _ in range(random.choice([1, 1, 2, 4])):
        data = _edit(data, random)
    return data


def _edit(data, random):
    start = random.randrange(len(data) + 1)
    stop = start + random.choice([0, 1, 1, 2, 8, 40])
    lines, numbers = data.splitlines(True), list(re.finditer(rb"\d+", data))
    match random.randrange(9):
        case 0:
            return data[:start]
        case 1:
            middle = b""
        case 2:
            middle = random.randbytes(stop - start)
        case 3:
            middle = data[start:stop] * random.choice([2, 3, 1500])
        case 4:
            middle = random.choice(MARKS) * random.choice([1, 1, 1, 2, 30_000])
        case 5 | 6 if numbers:
            (start, stop), middle = random.choice(numbers).span(), random.choice(NUMBERS)
        case 7 if lines:
            lines.insert(random.randrange(len(lines)), random.choice(lines))
            del lines[random.randrange(len(lines))]
            return b"".join(lines)
        case _:
            middle = bytes(byte ^ 1 << random.randrange(8) for byte in data[start:stop])
    return (data[:start] + middle + data[stop:])[:200_000]


def mutate_arrays(arrays, random):
    """The arrays with one of them changed, and its name."""
    name = random.choice([*arrays, "options", "options"])
    with np.errstate(all="ignore"):
        changed = _changed(arrays[name], random) if random.random() > 0.03 else None
    return {key: array for key, array in (arrays | {name: changed}).items() if array is not None}, name


def _changed(array, random):
    if array.dtype.kind == "U":
        return np.array(_changed_text(str(array), random))
    axis = random.randrange(max(array.ndim, 1))
    match random.randrange(7):
        case 0:
            return array.astype(random.choice(TYPES))
        case 1 if array.size and array.ndim:
            length = random.choice([0, 1, array.shape[axis] - 1, array.shape[axis] + 1, 40])
            return array.take(range(length), axis, mode="wrap")
        case 2:
            return random.choice([array.T, array[None], array.ravel(), np.array(array, order="F"), np.flip(array)])
        case 3:
            return array * np.float64(random.choice(SCALARS))
        case _:
            value = np.array(random.choice(SCALARS))
            array = array.astype(random.choice([array.dtype, np.result_type(array, value)]))
            if array.size:
                array.flat[random.choice([slice(None), random.randrange(array.size)])] = value.astype(array.dtype)
            return array


def _changed_text(text, random):
    if not text.startswith("{"):
        return random.choice(WORDS)
    if random.random() < 0.15:
        return mutate_bytes(text.encode(), random).decode(errors="replace")
    fields = json.loads(text)
    fields[random.choice(list(fields))] = random.choice([*SCALARS, *WORDS, None, True, [], [1, 9], ["r"], {}])
    return json.dumps(fields)
