version: 1
name: CLs with uncertainties
observables:
  x: {edges: [0, 1, 2, 3], unit: keV}
data: {values: [1, 2, 14]}
signal: {values: [2, 1.5, 1], uncertainties: {efficiency: 0.1}}
backgrounds:
  known: {values: [0.5, 1.5, 3], uncertainties: {rate: 0.2}}
regions: {x: below}
cl: 0.95
cls: true
toys: 2000
scan:
  parameter: {name: mass, unit: GeV}
  signals:
    - {value: 1, signal: {values: [2, 1, 1]}}
    - {value: 2, signal: {values: [1, 2, 3]}}
