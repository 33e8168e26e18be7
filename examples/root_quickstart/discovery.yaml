# A two-sided interval from the same files, with the nine rectangles of arXiv:2204.03264.
version: 1
name: WIMP search with a discovery core
observables:
  time: {bins: 12, range: [0, 360], unit: day}
  r: {bins: 10, range: [0, 50], expr: "sqrt(x**2 + y**2)", unit: cm}

data: {path: run1.root, tree: events, where: "quality > 0.5"}
signal: {path: mc.root, tree: wimp, weight: w, where: "quality > 0.5"}
backgrounds:
  radon: {path: templates.root, histogram: radon}
poi: {name: cross section, unit: cm2, scale: 1e-45}

# A conservative, a nominal and an aggressive cut on each observable.
regions: {r: {below: [30, 40, 45]}, time: {above: [30, 60, 120]}}

# The smallest rectangle is trusted to hold radon alone, so an excess there would be a discovery.
discovery:
  core: {r: [0, 30], time: [120, 360]}
  method: profile
