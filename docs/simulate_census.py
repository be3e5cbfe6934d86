"""Writes census.csv: simulated ewes, with the vital rates of the Soay sheep in Ellner, Childs & Rees 2016."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

EWES = 800
random = np.random.default_rng(1)

mass = np.where(random.random(EWES) < 0.3, random.normal(2.6, 0.2, EWES), random.normal(3.1, 0.14, EWES))
survived = random.random(EWES) < expit(-9.65 + 3.77 * mass)
had_lamb = random.random(EWES) < expit(-7.23 + 2.6 * mass) * expit(1.93)
census = pd.DataFrame(
    {
        "mass": mass,
        "survived": survived.astype(int),
        "next_mass": np.where(survived, random.normal(1.41 + 0.557 * mass, 0.0799), np.nan),
        "had_lamb": np.where(survived, had_lamb, np.nan),
        "lamb_mass": np.where(survived & had_lamb, random.normal(0.362 + 0.709 * mass, 0.159), np.nan),
    }
)
census.to_csv(Path(__file__).with_name("census.csv"), index=False, float_format="%.4g", lineterminator="\n")
