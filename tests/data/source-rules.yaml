description: Source rules 1 and 2 differ in generations 2 and 9.
time_units: generations
defaults: {epoch: {start_size: 8}}
demes:
  - {name: A}
  - {name: B, ancestors: [A], start_time: 20}
  - {name: C, ancestors: [A], start_time: 10}
migrations:
  - {source: B, dest: A, rate: 0.4}
  - {source: B, dest: C, rate: 0.1}
pulses:
  - {sources: [A], dest: B, proportions: [0.5], time: 3}
  - {sources: [A], dest: C, proportions: [0.5], time: 3}
