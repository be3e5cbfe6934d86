"""Growth rates and life histories, and how the results change with the parameters."""
