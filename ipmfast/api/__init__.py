"""What a user starts from: `Model`, `System`, and the functions that open and resume run files."""

from ipmfast.support.operating_system import hide_false_warnings

hide_false_warnings()
