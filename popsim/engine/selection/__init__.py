"""Generations under selection, which must be bred in order from the oldest.

Only what affects fitness is carried forward: the alleles at named sites, and the mutations from a
DFE (distribution of fitness effects). Everything neutral is traced later through the stored
parents.

The call chain, from the outside in:
- `history.SelectedHistory` is the interface to the rest of popsim, and its `breed` starts the run.
- `conditions` repeats an `attempts.Attempt` until the final frequencies meet the condition.
- An attempt is a list of `chunks`, each of which can be checkpointed and replayed.
- `breeder.Breeder` owns the buffers and threads, and calls the kernel in `generations`.
- That kernel sums loads (`sites.py`, `haplotypes.py`), chooses parents (`fitness.py`), and makes
  the children's haplotypes (`haplotype_meiosis.py`), with new mutations (`new_mutations.py`).
  `haplotype_store.py` owns their memory.
- Afterwards, `sampled_mutations.py` reads a sample's mutations from the stored haplotypes.
"""
