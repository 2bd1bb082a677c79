"""Following sampled copies back to their coalescence, in one population or in many."""
