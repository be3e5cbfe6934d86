"""What a user gets back. Each result puts its numbers, its text and its plots behind one object."""
