time_units: generations
defaults: {epoch: {start_size: 20}}
demes:
  - {name: old, epochs: [{end_time: $split}]}
  - {name: A, ancestors: [old]}
  - {name: B, ancestors: [old]}
migrations:
  - {source: A, dest: B, rate: 0.01, start_time: 5}
