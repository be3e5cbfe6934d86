"""Growth at low density while the years vary: its long-run rate, and how that responds to the model.

A *year* is the forced values of one step. `periods.py` says whether they repeat, `kernels.py` builds each year's
kernel from the terms of `rare.py`, and `growth.py` follows a population through them. `sensitivity.py` then goes back
through the years with the reproductive value, and `influence.py` weighs each change in the kernel by the two.
"""
