"""Write Fashion-MNIST as LIBSVM text: raw pixels, and the shirts against all other classes.

dense_data.py OUTPUT ROWS

The images are those of Debian's package dataset-fashion-mnist (Xiao, Rasul and Vollgraf, 2017).
"""

import gzip
import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

_FOLDER = Path("/usr/share/datasets/fashion-mnist")
_PIXELS, _SHIRT = 28 * 28, 6


def _read(kind: str, header_bytes: int) -> NDArray[np.uint8]:
    parts = ((_FOLDER / f"{part}-{kind}-ubyte.gz").read_bytes() for part in ("train", "t10k"))
    return np.frombuffer(b"".join(gzip.decompress(p)[header_bytes:] for p in parts), np.uint8)


def main() -> None:
    if not _FOLDER.is_dir():
        sys.exit(f"{_FOLDER} is missing; install Debian's package dataset-fashion-mnist")
    images, classes = _read("images-idx3", 16).reshape(-1, _PIXELS), _read("labels-idx1", 8)
    with open(sys.argv[1], "w") as file:
        for image, kind in zip(images[: int(sys.argv[2])], classes, strict=False):
            pairs = (f"{j}:{pixel}" for j, pixel in enumerate(image.tolist(), 1) if pixel)
            file.write(f"{1 if kind == _SHIRT else -1} {' '.join(pairs)}\n")


if __name__ == "__main__":
    main()
