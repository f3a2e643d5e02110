"""Linear-chain conditional random fields with sparse, low rank or tensor weights.

They follow section 6.1 of Hutchinson (2013). `features`, `design` and `batches` turn tokens into
arrays on the host; `chain` and `likelihood` compute on the device; `fit` joins the two.
"""
