"""Better transcripts: `decoder` from CTC posteriors, and `rescoring` from lists and lattices."""
