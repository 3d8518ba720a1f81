"""Write word counts as LIBSVM text: Zipf's law, labelled by a sparse logistic model.

make_documents.py OUTPUT ROWS SEED
"""

import sys

import numba
import numpy as np

VOCABULARY = 2_000_000
BURSTINESS = 70  # A document has word j with probability about BURSTINESS / j.
INFORMATIVE_WORDS = 400
DOCUMENTS_AT_ONCE = 1000
LONGEST_LINE = 2**15


def generate(path, n_rows, seed):
    fixed = np.random.default_rng(0)  # Every file shares the true weights.
    words = np.geomspace(200, 20_000, INFORMATIVE_WORDS).astype(int)
    weights = np.zeros(VOCABULARY)
    weights[words] = fixed.uniform(0.2, 1, len(words)) * (-1) ** np.arange(len(words))
    random = np.random.default_rng(seed)
    text = np.empty(DOCUMENTS_AT_ONCE * LONGEST_LINE, np.uint8)
    with open(path, "wb") as file:
        for first in range(0, n_rows, DOCUMENTS_AT_ONCE):
            count = min(DOCUMENTS_AT_ONCE, n_rows - first)
            file.write(text[: write_documents(random, count, weights, text)])


@numba.njit
def write_documents(random, count, weights, text):
    end = 0
    for _ in range(count):
        start, score, word = end, 0.0, 0
        end += 1  # Room for the label.
        while end - start < LONGEST_LINE - 32:
            word += 1 + int((word + BURSTINESS) * random.standard_exponential() / BURSTINESS)
            if word >= len(weights):
                break
            times = 1 + int(random.standard_exponential() * 0.8)
            score += weights[word] * times
            end = write_number(text, write_number(text, end, ord(" "), word), ord(":"), times)
        text[start] = ord("1") if score > random.logistic() else ord("0")
        text[end] = ord("\n")
        end += 1
    return end


@numba.njit
def write_number(text, start, separator, number):
    text[start] = separator
    end, rest = start + 1, number
    while rest:
        end, rest = end + 1, rest // 10
    for place in range(end - 1, start, -1):
        text[place], number = ord("0") + number % 10, number // 10
    return end


if __name__ == "__main__":
    generate(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
