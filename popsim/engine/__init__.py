"""The compiled simulation engine. It generates births, and uses nothing from the exact theory.

Every birth is a pure function of the seed, so it can be computed in any order. Start with `rng`
(random numbers), `births` (one birth), `parentage` (who the parents are) and `crossovers` (where a
gamete recombines). `selection` has the generations that must be bred in order.

Terms that are used throughout:
- Generation 0 is the present, and numbers increase into the past.
- A member index counts individuals within a deme. Member k of deme d has the individual ID
  d·2³² + k. Users and files count through a whole generation instead; see `numbering`.
- A slot, 0 or 1, is one of an individual's two copies of the genome. Slot c comes from parent c,
  and with sexes parent 0 is the mother. The chromosome ID of a slot is 2·individual + slot.
- A homolog, 0 or 1, is the parent's slot from which a gamete takes a locus.
- A word is a uint64. A key is a word that identifies a stream of random words, and a threshold is a
  probability in units of 2⁻⁶³.
- A map unit is 2⁻⁶³ of a chromosome's genetic length. A position is in bases.
- A lane is one element of a batch of gametes or lineages that a vectorized loop processes.
"""
