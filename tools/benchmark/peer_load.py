"""Read LIBSVM text as scikit-learn's users do, and time that.

peer_load.py TEXT
"""

import json
import sys
import time

from sklearn.datasets import load_svmlight_file

if __name__ == "__main__":
    start = time.perf_counter()
    load_svmlight_file(sys.argv[1], zero_based=True)[0].tocsc()
    print(json.dumps({"seconds": time.perf_counter() - start}))
