"""Write LIBSVM text with very many short rows to a file.

tall_data.py FILE ROWS

Each row has three values of three digits, so that few scores tie. Its label is a noisy function
of them.
"""

import sys

import numpy as np

_LINE = b"0 1:.000 2:.000 3:.000\n"
_FIRST_DIGITS = np.array([5, 12, 19])
_ROWS_AT_ONCE = 100_000


def main() -> None:
    random, n_rows = np.random.default_rng(0), int(sys.argv[2])
    with open(sys.argv[1], "wb") as file:
        for start in range(0, n_rows, _ROWS_AT_ONCE):
            values = random.integers(1, 1000, (min(_ROWS_AT_ONCE, n_rows - start), 3))
            lines = np.tile(np.frombuffer(_LINE, np.uint8), (len(values), 1))
            lines[:, 0] += values @ [0.004, -0.003, -0.001] > random.logistic(size=len(values))
            for place, power in enumerate((100, 10, 1)):
                lines[:, _FIRST_DIGITS + place] += (values // power % 10).astype(np.uint8)
            file.write(lines.data)


if __name__ == "__main__":
    main()
