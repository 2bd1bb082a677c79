description: Every kind of size change, a split, an admixture, migration and pulses.
time_units: generations
demes:
  - name: root
    epochs: [{start_size: 9, end_time: 16}, {end_size: 5, end_time: 12, size_function: linear}]
  - name: A
    ancestors: [root]
    epochs: [{start_size: 6, end_size: 14, end_time: 5}, {start_size: 7}]
  - name: gone
    ancestors: [root]
    epochs: [{start_size: 4, end_time: 3}]
  - name: B
    ancestors: [A, gone]
    proportions: [0.3, 0.7]
    start_time: 8
    epochs: [{start_size: 4, end_size: 11}]
migrations:
  - {demes: [A, B], rate: 0.1}
  - {source: gone, dest: A, rate: 0.2, start_time: 10, end_time: 4}
pulses:
  - {sources: [gone, A], dest: B, proportions: [0.2, 0.3], time: 6}
  - {sources: [B], dest: A, proportions: [0.4], time: 6}
