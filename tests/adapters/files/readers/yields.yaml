comment: A record in one file, with invented numbers.
---
name: Plane
description: Yields in two variables.
keywords: [{name: cmenergies, values: [13000]}]
independent_variables:
- header: {name: '$H_{T}$', units: TeV}
  values: [{low: 1, high: 2}, {low: 0, high: 1}, {low: 1, high: 2}, {low: 0, high: 1}]
- header: {name: MET, units: GeV}
  values: [{low: 200, high: 400}, {low: 200, high: 400}, {low: 400, high: 800}, {low: 400, high: 800}]
dependent_variables:
- header: {name: Events}
  qualifiers: [{name: Process, value: Data}]
  values: [{value: 2}, {value: 1}, {value: 4}, {value: 3}]
- header: {name: Rate, units: Events / 200 GeV}
  qualifiers: [{name: Process, value: 'm = (600, 300)'}]
  values:
  - {value: 2, errors: [{label: stat, symerror: 4}, {label: sys, asymerror: {plus: 1, minus: -3}}]}
  - {value: 1, errors: [{label: stat, symerror: 50%}]}
  - {value: 2, errors: [{label: stat, symerror: 1}]}
  - {value: 1.5, errors: [{label: stat, symerror: 0.5}]}
---
name: Regions
description: Yields by region.
keywords: [{name: cmenergies, values: [13000]}]
independent_variables:
- header: {name: Region}
  values: [{value: SRB}, {value: SRA}]
dependent_variables:
- header: {name: Data}
  values: [{value: 5}, {value: 7}]
