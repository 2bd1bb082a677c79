description: A selfing plant like Arabidopsis thaliana, with a bottleneck. The history is made up.
time_units: generations
defaults:
  epoch: {selfing_rate: 0.97}
demes:
  - name: plant
    epochs:
      - {start_size: 200000, end_time: 20000}
      - {start_size: 20000, end_time: 10000}
      - {start_size: 200000}
