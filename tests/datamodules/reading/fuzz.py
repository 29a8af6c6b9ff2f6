"""Mutate our own files. Run for longer with `python -m tests.datamodules.reading.fuzz SECONDS`."""

import logging
import sys
import tempfile
import time
import warnings
from pathlib import Path
from random import Random

import tsl
from tests.datamodules.reading.business import PIVOTS
from tests.datamodules.reading.published import FORMS, PLAIN
from tests.datamodules.reading.test_reading import FORMS as SAVED

STEPS = "id," + ",".join(f"d_{k}" for k in range(1, 12)) + "\na" + ",1" * 11 + "\nb" + ",2" * 11
WEEKS = "year,week,n\n" + "".join(f"2014,{week},{week % 7}\n" for week in range(1, 54))
HOURS = "Month,Day,Hour,kW\n" + "".join(f"1,{1 + k // 24},{k % 24},{k % 7}\n" for k in range(60))
CALLS = "Date,At,AHT,n\n" + "".join(
    f"2024-03-{1 + k // 9:02},{9 + k % 9}:{k:02},{k % 30}:{59 - k:02},{k % 7}\n" for k in range(50)
)
FILES = [*FORMS.values(), *SAVED.values(), *PIVOTS.values(), PLAIN, STEPS, WEEKS, HOURS, CALLS]
FLAGS = [{}, {}, {"target": "all"}, {"duplicates": "sum"}, {"every": "day"}, {"every": "month"}]
PIECES = [
    *(bytes([sign]) for sign in b',;\t "\n#<-:.[]{}\x00\xff0919'),
    b"1e999",
    b"-999",
    b"9" * 25,
]
PIECES += [b"null", b"2020-W53", b"Q1", b"+01:00", b"K", "²".encode(), b"\n\n"]


def mutated(seed):
    random = Random(seed)
    content = random.choice(FILES)
    content = bytearray(content if isinstance(content, bytes) else content.encode())
    for _ in range(random.choice([1, 1, 2, 5])):
        at = random.randrange(min(len(content), random.choice([60, 10**6])) + 1)
        kind = random.randrange(5)
        if kind == 0:
            del content[at : at + random.choice([1, 5, 40, 10**6])]
        elif kind == 1:
            content[at:at] = content[random.randrange(len(content) + 1) :][:50]
        elif kind == 2:
            content = content.replace(random.choice(PIECES), random.choice(PIECES))
        else:
            content[at : at + kind - 3] = random.choice(PIECES)
    return bytes(content), random.choice(FLAGS)


def is_read(seed, path):
    """Anything but a table or an InputError escapes."""
    content, flags = mutated(seed)
    path.write_bytes(content)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return list(tsl.read(path, **flags))[:3] == ["unique_id", "ds", "y"]
    except tsl.InputError:
        return False


if __name__ == "__main__":
    logging.disable()
    end, seed, slowest, faults = time.time() + float(sys.argv[1]), 0, 0.0, {}
    with tempfile.TemporaryDirectory() as folder:
        while (began := time.time()) < end:
            try:
                is_read(seed, Path(folder, "file"))
            except Exception as error:
                faults.setdefault(repr(error)[:50], seed)
            seed, slowest = seed + 1, max(slowest, time.time() - began)
    print(f"{seed:,} files, the slowest in {slowest:.2f} s; faults by seed: {faults}")
    sys.exit(bool(faults))
