"""A translator from PADRINO's tables to ordinary model files."""
