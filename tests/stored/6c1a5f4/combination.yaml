version: 1
name: two detectors
combine:
  tank:
    observables: {r: {edges: [0, 10, 20], unit: cm}}
    data: {values: [1, 9]}
    signal: {values: [2, 1]}
    backgrounds: {known: {values: [0.5, 2]}}
    regions: {r: below}
  crystal:
    observables: {energy: {range: [0, 10], unit: keV}}
    data: {events: [0.113, 0.221, 0.357, 7.321]}
    signal: {pdf: "exp(-energy / 5)", total: 3}
    regions: {energy: above}
toys: 2000
