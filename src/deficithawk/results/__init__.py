"""What the commands return: the types, their JSON and their summaries."""

# Each summary registers itself for its type, so that the types need not know them.
from deficithawk.results.summary import limits, scans, studies  # noqa: F401
