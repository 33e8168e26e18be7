"""nextstat's asymptotic CLs scan, for `peers.py`. It runs in nextstat's own environment."""

import json
import sys
import time

import nextstat

if __name__ == "__main__":
    given = json.load(sys.stdin)
    nextstat.set_threads(1)
    start = time.process_time()
    model = nextstat.from_pyhf(given["workspace"])
    limit, _ = nextstat.upper_limits(model, given["pois"], alpha=given["alpha"])
    print(json.dumps({"seconds": time.process_time() - start, "limits": [limit]}))
