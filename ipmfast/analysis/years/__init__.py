"""Growth at low density while the years vary: its long-run rate, and how that responds to the model.

A *year* is the forced values of one step. `sequence.py` draws them, and `periods.py` says whether they repeat.
`kernels.py` builds each year's kernel from the terms of `rare.py`; with traits, as the chains of `chained.py`. By the
steps of `walking.py`, `growth.py` follows a population through them, and `sensitivity.py` then goes back with the
reproductive value. `weighing.py` puts each term between the two, and `influence.py` gives the effect of a change in it.
"""
