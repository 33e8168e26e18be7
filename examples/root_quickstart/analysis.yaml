# An upper limit from ROOT files. make_files.py writes them, and copies this file beside them.
version: 1
name: WIMP search
observables:
  time: {bins: 12, range: [0, 360], unit: day}
  r: {bins: 10, range: [0, 50], expr: "sqrt(x**2 + y**2)", unit: cm}

data: {path: run1.root, tree: events, where: "quality > 0.5"}
signal: {path: mc.root, tree: wimp, weight: w, where: "quality > 0.5"}   # events at POI = 1
backgrounds:                                     # known: there is at least this much
  radon: {path: templates.root, histogram: radon}
poi: {name: cross section, unit: cm2, scale: 1e-45}

# We suspect more background near the wall and early in the run, but have no model for either.
# So the hawk tries every fiducial radius with every start time.
regions: {r: below, time: above}

# Only `deficithawk compare` reads this block: which regions would do best, if our guesses held?
compare:
  regions:
    no cuts: full
    one tight cut: {r: [0, 30], time: [120, 360]}
    any radius: {r: below}
    any radius and start: {r: below, time: above}
  unknown:
    wall: {pdf: "exp(r / 4)", total: 60}
    early: {pdf: "r * exp(-time / 25)", total: 60}
