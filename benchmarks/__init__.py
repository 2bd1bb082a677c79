"""popsim against its peers and itself, as ratios within one run. See docs/performance.md."""
