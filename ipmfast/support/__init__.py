"""What every layer needs: checks of arguments, memory limits, and the reading and writing of files."""
