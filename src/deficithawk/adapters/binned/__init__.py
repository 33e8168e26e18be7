"""Numbers per bin from any format, and their alignment with the observables."""
