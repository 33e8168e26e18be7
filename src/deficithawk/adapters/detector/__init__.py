"""From a true spectrum to the measured one: `response`, `resolution` and `efficiency`."""
