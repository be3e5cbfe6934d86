"""The Numba routines: arrays in, arrays out. Not a public interface."""
