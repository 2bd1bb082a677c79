description: An outcrossing plant that turned to selfing at a bottleneck. Sizes count plants.
time_units: generations
demes:
  - name: plant
    epochs:
      - {start_size: 2000, end_time: 400}
      - {start_size: 80, end_time: 360, selfing_rate: 0.95}
      - {start_size: 800, end_time: 0, selfing_rate: 0.95}
