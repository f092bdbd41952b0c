"""The noise budget: what each source adds to the output, predicted without running the model.

Each source is a spectrum, held as the power in each frequency bin (`bins`). The clocks' spectra come from the
design file, and a quantiser's is worked out from its input (`quantiser`). Each reaches the output through a
transfer function of the realised loop (`terms`). `predict` adds them up into a `Budget` (`result`).
"""
