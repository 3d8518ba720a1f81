"""Tables for tests, and their features by the rules of docs/reference/input.md, in plain Python."""

import csv
import itertools
import math
import random
from datetime import UTC, datetime

import numpy as np

MISSING = {"", "na", "n/a", "nan", "null", "?", "\\n"}


def shop(n_rows, seed=0, towns=("Ulm", "Köln", "St. Gallen, CH", "NA", "")):
    """Return columns of text with one of each kind, and a label that depends on all of them."""
    rng = random.Random(seed)
    rows = []
    for _ in range(n_rows):
        age, town, day = rng.randint(18, 80), rng.choice(towns), rng.randint(1, 28)
        note = " ".join(rng.choices(["Late,", "fine", 'so "so"', "broken\nbox", "Ünique"], k=2))
        is_unknown, member = rng.random() < 0.2, rng.random() < 0.5
        score = (age - 50) / 15 + len(town) / 3 + (day - 20) / 8 + 2 * ("Late" in note) - member
        rows.append(
            {
                "age": "" if is_unknown else str(age),
                "town": town,
                "day": f"2024-02-{day:02}",
                "note": note,
                "member": str(member).lower(),
                "y": "yes" if score + 2 * is_unknown + rng.gauss(0, 1) > 1 else "no",
            }
        )
    return {name: [row[name] for row in rows] for name in rows[0]}


def part(columns, rows=slice(None), without=()):
    return {name: cells[rows] for name, cells in columns.items() if name not in without}


def write_csv(path, columns, has_header=True, **dialect):
    with open(path, "w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, **dialect)
        table.writerows([list(columns)] * has_header)
        table.writerows(zip(*columns.values(), strict=True))
    return path


def number(cell):
    return {"true": 1.0, "false": 0.0}[cell.lower()] if cell.isalpha() else float(cell)


def days(cell):
    time = datetime.fromisoformat(cell)
    return (
        time.replace(tzinfo=time.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
    ).total_seconds() / 86_400


def words(cell, ngrams=1):
    runs = [
        "".join(run) for is_word, run in itertools.groupby(cell.lower(), str.isalnum) if is_word
    ]
    return {
        " ".join(runs[k : k + n]) for n in range(1, ngrams + 1) for k in range(len(runs) - n + 1)
    }


def _values(cells):
    for read in (number, days):
        try:
            values = [None if cell.lower() in MISSING else read(cell) for cell in cells]
        except (ValueError, KeyError):
            continue
        return values if any(value is not None for value in values) else None
    return None


def features(columns, categorical=(), text=(), ngrams=1, cross=(), missing="mean"):
    """Return a dict of each row's features, by name."""
    bags, indicators = {}, []
    for name, cells in columns.items():
        cells = [cell.strip() for cell in cells]
        if name in text:
            bags[name] = [{f"{name}={word}": 1 for word in words(cell, ngrams)} for cell in cells]
        elif name in categorical or (values := _values(cells)) is None:
            bags[name] = [{f"{name}={cell}": 1} for cell in cells]
        else:
            known = [value for value in values if value is not None]
            fill = math.fsum(known) / len(known) if missing == "mean" else 0
            bags[name] = [{name: fill if value is None else value} for value in values]
            indicators.append([{f"{name}:missing": value is None} for value in values])
    products = [
        [
            {f"{a}:{b}": x * y for a, x in one.items() for b, y in other.items()}
            for one, other in zip(bags[first], bags[second], strict=True)
        ]
        for first, second in (pair.split(":") for pair in cross)
    ]
    rows = zip(*bags.values(), *indicators, *products, strict=True)
    return [{name: float(x) for bag in row for name, x in bag.items() if x} for row in rows]


def matrix(rows):
    """Return such rows as a dense matrix, and its columns' names."""
    names = sorted({name for row in rows for name in row})
    return np.array([[row.get(name, 0.0) for name in names] for row in rows]), names
