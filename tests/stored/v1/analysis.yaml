version: 1
name: format sample
observables:
  x: {edges: [0, 1, 2, 3], unit: keV}
data: {values: [1, 2, 14]}
signal: {values: [2, 1.5, 1]}
backgrounds:
  known: {values: [0.5, 1.5, 3]}
unknown:
  wall: {pdf: "x**3", total: 9}
regions: {x: below}
cl: 0.9
toys: 2000
poi: {name: rate, unit: Bq, scale: 1e-3}
discovery: {core: {x: [0, 1]}, method: profile, asymptotic: true}
compare:
  regions: {inner: {x: below}, everything: full}
scan:
  parameter: {name: mass, unit: GeV}
  signals:
    - {value: 1, signal: {values: [2, 1, 1]}}
    - {value: 2, signal: {values: [0, 0, 0]}}
