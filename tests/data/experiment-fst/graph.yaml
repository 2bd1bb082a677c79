time_units: generations
defaults: {epoch: {start_size: 50}}
demes:
  - {name: old, epochs: [{end_time: 20}]}
  - {name: A, ancestors: [old]}
  - {name: B, ancestors: [old]}
