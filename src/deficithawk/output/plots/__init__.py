"""Each plot is a function from a result to a Figure. `deficithawk.plots` is their public face."""
