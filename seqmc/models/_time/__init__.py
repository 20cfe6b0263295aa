"""Times as people write them, and the calendars that they follow."""
