"""Write LIBSVM text with very many columns to standard output.

wide_data.py ROWS

Each row has 600 ids that no other row has, and 40 of 2,000 common ones, which decide its label.
"""

import sys

import numpy as np

_RARE, _COMMON, _VOCABULARY = 600, 40, 2000
_SCATTER = np.uint64(0x9E3779B97F4A7C15)  # Odd, so distinct numbers stay distinct modulo 2⁴⁰.


def main() -> None:
    random = np.random.default_rng(0)
    truth = random.normal(size=_VOCABULARY) * (random.random(_VOCABULARY) < 0.2)
    for row in range(int(sys.argv[1])):
        common = random.choice(_VOCABULARY, _COMMON, replace=False)
        numbers = np.arange(row * _RARE, (row + 1) * _RARE, dtype=np.uint64)
        rare = numbers * _SCATTER % 2**40 + _VOCABULARY
        label = 1 if truth[common].sum() > random.logistic() else -1
        ids = map(str, common.tolist() + rare.tolist())
        sys.stdout.write(f"{label} {':1 '.join(ids)}:1\n")


if __name__ == "__main__":
    main()
