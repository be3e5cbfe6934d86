"""A translator from the tables of PADRINO, the database of published IPMs, to ordinary model files.

Open your copy of the tables with `Database`, find a model with its `search`, and translate it with its `model`.
"""

from __future__ import annotations

import os

from ipmfast.api.model import Model
from ipmfast.padrino.tables import Entry, Tables
from ipmfast.padrino.translation import Translation

__all__ = ["Database", "Entry"]


class Database:
    """Your own copy of PADRINO, the database of published integral projection models.

    Parameters
    ----------
    folder : str or path
        The folder that holds PADRINO's cleaned, tab-separated tables: Metadata.txt, IpmKernels.txt and the others.
        They are published at https://github.com/padrinoDB/Padrino; none comes with ipmfast.

    Raises
    ------
    InputError
        If a table is missing, cannot be read, or lacks a column that is needed.

    Examples
    --------
    In place of the real tables, these describe one made-up plant, whose survival differs between two years.

    >>> from pathlib import Path
    >>> tables = {
    ...     "Metadata": ["ipm_id;species_accepted", "toy001;Exemplum_fictum"],
    ...     "StateVectors": ["ipm_id;expression;n_bins", "toy001;n_z;100"],
    ...     "ContinuousDomains": ["ipm_id;state_variable;lower;upper", "toy001;z;0;10"],
    ...     "IpmKernels": [
    ...         "ipm_id;kernel_id;formula;domain_start;domain_end",
    ...         "toy001;P;P = s_yr * g;z;z",
    ...         "toy001;F;F = 0.2 * Norm(3, 0.5);z;z",
    ...     ],
    ...     "VitalRateExpr": ["ipm_id;formula;model_type;kernel_id", "toy001;g = Norm(2 + 0.6 * z_1, 0.5);NA;P"],
    ...     "ParameterValues": ["ipm_id;parameter_name;parameter_value", "toy001;s_2001;0.9", "toy001;s_2002;0.7"],
    ...     "ParSetIndices": ["ipm_id;vr_expr_name;range", "toy001;yr;2001:2002"],
    ...     "IntegrationRules": ["ipm_id;integration_rule", "toy001;midpoint"],
    ...     "EnvironmentalVariables": ["ipm_id;vr_expr_name;env_range;env_function"],
    ... }
    >>> for name, lines in tables.items():
    ...     _ = Path(f"{name}.txt").write_text("\\n".join(lines))

    Find the model, and its growth rate in each year:

    >>> from ipmfast.padrino import Database
    >>> database = Database(".")
    >>> [entry.id for entry in database.search("Exemplum")]
    ['toy001']
    >>> model = database.model("toy001")
    >>> for year, settings in database.cases("toy001").items():
    ...     analysis = model.with_parameters(**settings).discretize().analyze()
    ...     print(year, round(analysis.growth_rate, 3))
    2001 1.1
    2002 0.9
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._tables = Tables(folder)

    def search(self, words: str = "") -> list[Entry]:
        """List the models whose id, species, kind of organism, place or citation hold all the words.

        Parameters
        ----------
        words : str, optional
            Words or parts of words, in any order and either case, such as "Cirsium 2005". By default, every model
            is listed.

        Returns
        -------
        list of Entry
            In the order of the tables.
        """
        return self._tables.search(words)

    def model(self, id: str) -> Model:
        """Translate one published model.

        Parameters
        ----------
        id : str
            PADRINO's name for the model, such as "aaa329". `search` finds it.

        Returns
        -------
        Model
            An ordinary model with its citation. On the published mesh it has the matrix that the tables describe.
            A year or site is a parameter, set to its first case; see `cases`. Parameters that the study resamples
            are the model's own forcing. If the published model breaks a rule, such as survival above 1, the model
            allows that, and runs with a warning.

        Raises
        ------
        InputError
            If there is no such model, or it cannot be translated. The message gives the reason.
        """
        return Translation(self._tables, id).model()

    def cases(self, id: str) -> dict[str, dict[str, float]]:
        """List the years, sites or combinations of them for which a model has data.

        Parameters
        ----------
        id : str
            PADRINO's name for the model.

        Returns
        -------
        dict
            Under PADRINO's name for each case, the parameters that select it, to pass to `Model.with_parameters`:
            for example ``{"2002_dry": {"yr": 2002.0, "site": 1.0}}``. Levels that have names are numbered from 0.
            A model with no years or sites has the one case ``{"": {}}``.

        Raises
        ------
        InputError
            If there is no such model, or its years and sites cannot be read.
        """
        return Translation(self._tables, id).indices.cases()

    def __repr__(self) -> str:
        return f"<Database of {len(self.search()):,} PADRINO models>"
